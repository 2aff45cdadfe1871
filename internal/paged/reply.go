package paged

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/larderfs/larder/internal/textfile"
	"github.com/larderfs/larder/internal/web"
)

const (
	// maxReplyTime ends a reply that trickles.
	maxReplyTime = 2 * time.Minute
	maxTotal     = 1 << 48
)

var errTrickles = web.MarkPassing(fmt.Errorf("a reply took over %v; lower `page-size`", maxReplyTime))

// nextPaths are where APIs commonly say what follows.
var nextPaths = []string{
	"next", "next_cursor", "nextCursor", "next_page_token", "nextPageToken", "next_token", "nextToken", "next_url", "nextUrl",
	"next_page_url", "nextLink", "@odata.nextLink", "links.next", "links.next.href", "_links.next.href", "paging.next", "info.next",
	"meta.next", "meta.next_cursor", "meta.nextCursor", "pagination.next", "pagination.next_cursor", "response_metadata.next_cursor",
}

// reply is one answer of an API.
type reply struct {
	List
	items []string
	// next is a token, or an absolute URL if isURL. linked says that it came in a Link header.
	next          string
	isURL, linked bool
	body          string
	asked         string
	url           *url.URL // where the redirects ended
}

func (a *api) get(ctx context.Context, u *url.URL) (reply, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, maxReplyTime, errTrickles)
	defer cancel()
	r := reply{List: List{Total: Unknown, Asked: time.Now()}}
	a.requests.Add(1)
	response, err := a.client.Get(ctx, u, http.Header{"Accept": {"application/json"}})
	if err != nil {
		return r, err
	}
	defer response.Body.Close()
	r.url = response.Request.URL
	if err := a.parse(&r, response); err != nil {
		if web.Passing(err) || ctx.Err() != nil {
			return r, err
		}
		return r, fmt.Errorf("the reply of %s %w", web.Redact(r.url), err)
	}
	return r, nil
}

func (a *api) parse(r *reply, response *http.Response) (err error) {
	if r.body, err = readJSON(response); err != nil {
		return err
	}
	list, err := a.findList(r.body)
	if err != nil {
		return err
	}
	if list.IsArray() {
		list.ForEach(func(_, item gjson.Result) bool {
			r.items = append(r.items, oneLine(item.Raw))
			return len(r.items) <= maxReplyItems
		})
	}
	if len(r.items) > maxReplyItems {
		return fmt.Errorf("has over %d items; check `size-param`", maxReplyItems)
	}
	if len(r.items) == 0 && complains(r.body) {
		return errComplains
	}
	if err := a.findTotal(r, response.Header); err != nil {
		return err
	}
	return a.findNext(r, response.Header)
}

// errComplains does not quote the server, which may repeat a token.
var errComplains = errors.New("holds an error and no items; check the `source` and `headers`")

func complains(body string) bool {
	return slices.ContainsFunc([]string{"error", "errors.0"}, func(path string) bool {
		return !slices.Contains([]string{"", `""`, "false", "0", "{}", "[]"}, Field(body, path))
	})
}

// maxReplyItems bounds the memory that a reply of tiny items takes.
const maxReplyItems = 1_000_000

func readJSON(response *http.Response) (string, error) {
	const hint = "; check the `source`, and whether it needs a login in `headers`"
	tooLarge := fmt.Errorf("is %w; check `size-param`, or lower `page-size`", errTooLarge)
	if response.StatusCode == http.StatusNoContent {
		return "null", nil
	}
	if response.ContentLength > MaxBytes {
		return "", tooLarge
	}
	var body strings.Builder
	body.Grow(int(max(response.ContentLength, 0)))
	if _, err := io.Copy(&body, io.LimitReader(response.Body, MaxBytes+1)); web.Passing(err) {
		return "", err
	} else if err != nil {
		return "", fmt.Errorf("cannot be read: %w", err)
	}
	text := body.String()
	if len(text) > MaxBytes {
		return "", tooLarge
	}
	if start := []byte(text[:min(len(text), 4)]); !bytes.Equal(start, textfile.Unmark(start)) {
		text = string(textfile.Unmark([]byte(text)))
	}
	switch text = strings.TrimSpace(text); {
	case text == "":
		return "", errors.New("is empty, not JSON" + hint)
	case text[0] == '<':
		return "", errors.New("is HTML or XML, not JSON" + hint)
	case isTooDeep(text):
		return "", fmt.Errorf("is %w; check the `source`", errTooDeep)
	}
	if at, err := validate(text); err != nil {
		return "", fmt.Errorf("is %w at byte %d"+hint, err, at)
	}
	return text, nil
}

// findList returns an array, or null.
func (a *api) findList(body string) (gjson.Result, error) {
	top, path := gjson.Parse(body), cmp.Or(a.Items, a.known().Items)
	if top.Type == gjson.Null || top.IsArray() && (a.Items == "" || top.Get("#").Int() == 0) {
		return top, nil
	}
	if path != "" {
		list := lookUp(body, path)
		if list.IsArray() || list.Exists() && list.Type == gjson.Null {
			return list, nil
		}
		return list, fmt.Errorf("has no array at %.60q; check the `source` and `headers`, or change `items`", path)
	}
	var found arrays[gjson.Result]
	findArrays(&found, top, "", 0)
	if err := found.only(); err != nil {
		return top, err
	}
	if path = found.paths[0]; slices.Contains([]string{"errors", "error", "detail"}, strings.Split(strings.ToLower(path), ".")[0]) {
		return top, fmt.Errorf("has only %.60q; check the `source` and `headers`, or set `items` if that is the list", path)
	}
	if found.first.Get("0").Exists() && lookUp(body, path).IsArray() {
		a.learn(func(l *Learnt) { l.Items = strings.Clone(path) })
	}
	return found.first, nil
}

func findArrays(found *arrays[gjson.Result], value gjson.Result, path string, depth int) {
	if value.IsArray() {
		found.add(path, depth, value)
	} else if value.IsObject() && depth < maxWrapping {
		value.ForEach(func(key, inner gjson.Result) bool {
			findArrays(found, inner, below(path, key.Str), depth+1)
			return true
		})
	}
}

func (a *api) findTotal(r *reply, header http.Header) error {
	var text string
	switch place, name, _ := strings.Cut(a.Total, ":"); place {
	case "header":
		text = header.Get(strings.TrimSpace(name))
		text = text[strings.LastIndexByte(text, '/')+1:] // as in Content-Range
	case "body":
		text = strings.Trim(Field(r.body, strings.TrimSpace(name)), `"`)
	default:
		return nil
	}
	if text == "" && len(r.items) > 0 && !strings.EqualFold(a.Total, DefaultTotal) {
		return fmt.Errorf(`has nothing at %q; change `+"`total`"+`, or set it to "none"`, a.Total)
	}
	if text == "" || text == "*" || text == "-1" {
		return nil
	}
	total, err := strconv.Atoi(strings.TrimSuffix(text, ".0"))
	if err != nil || total < 0 || total > maxTotal {
		return fmt.Errorf("has %.30q at %q, which is no count; change `total`", text, a.Total)
	}
	r.Total = total
	return nil
}

var (
	linkPattern = regexp.MustCompile(`<([^>]*)>((?:[^<"]|"[^"]*")*)`)
	relPattern  = regexp.MustCompile(`(?i);\s*rel\s*=\s*(?:"([^"]*)"|([^\s;,]+))`)
)

func nextLink(header http.Header) (target string, found bool) {
	for _, link := range linkPattern.FindAllStringSubmatch(strings.Join(header.Values("Link"), ","), -1) {
		if rel := relPattern.FindStringSubmatch(link[2]); rel != nil && slices.Contains(strings.Fields(strings.ToLower(rel[1]+rel[2])), "next") {
			return strings.TrimSpace(link[1]), true
		}
	}
	return "", false
}

func (a *api) findNext(r *reply, header http.Header) (err error) {
	if a.Next == "" {
		r.next, r.linked = nextLink(header)
	}
	if !r.linked && r.body[0] == '{' {
		if r.next, err = a.nextInBody(r.body); err != nil {
			return err
		}
	}
	// A token in base64 may start with a slash.
	r.isURL = r.linked || web.IsURL(r.next) || strings.HasPrefix(r.next, "?") ||
		strings.HasPrefix(r.next, "/") && (strings.Contains(r.next, "?") || strings.HasPrefix(r.next, r.url.Path+"/"))
	if r.isURL {
		next, err := r.url.Parse(r.next)
		if err != nil || !web.IsURL(next.String()) {
			return errors.New("links to a next page that is no http or https URL; check `style` and `next`")
		}
		r.next = next.String()
	}
	r.next = strings.Clone(r.next)
	return nil
}

func usualNext(body string) string {
	for _, path := range nextPaths {
		if next := lookUp(body, path); next.Type == gjson.String {
			return next.Str
		}
	}
	return ""
}

func (a *api) nextInBody(body string) (string, error) {
	if Field(body, "has_more") == "false" || Field(body, "hasMore") == "false" {
		return "", nil
	}
	if a.Next == "" {
		return usualNext(body), nil
	}
	switch next := lookUp(body, a.Next); next.Type {
	case gjson.String:
		return next.Str, nil
	case gjson.Number:
		return next.Raw, nil
	case gjson.Null, gjson.False:
		return "", nil
	}
	return "", fmt.Errorf("has neither a token nor a URL at %q; change `next`", a.Next)
}
