package web_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/larderfs/larder/internal/web"
)

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func get(t *testing.T, source, target string, o web.Options) (string, error) {
	t.Helper()
	client, err := web.New(source, o)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	u, err := client.URL().Parse(target)
	if err != nil {
		t.Fatal(err)
	}
	reply, err := client.Get(t.Context(), u, nil)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	return string(body), err
}

func withPassword(u string) string { return strings.Replace(u, "://", "://me:hunter2@", 1) }

func TestCredentialsStayWithTheirSite(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) {
		_, password, _ := r.BasicAuth()
		_, _ = io.WriteString(w, password+r.Header.Get("X-Key")+r.Referer())
	}
	other := serve(t, echo)
	own := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if to := r.FormValue("to"); to != "" {
			http.Redirect(w, r, to, http.StatusFound)
		} else {
			echo(w, r)
		}
	})
	for target, want := range map[string]string{
		"": "hunter2key", "?to=/b": "hunter2key", "?q=a b": "hunter2key",
		"?to=" + other: "", other: "", withPassword(other): "",
	} {
		got, err := get(t, withPassword(own), target, web.Options{Headers: map[string]string{"x-key": "key"}})
		if got != want || err != nil {
			t.Errorf("%q: %q, %v; want %q", target, got, err, want)
		}
	}
	if web.SameSite(&url.URL{Scheme: "http", Host: "a:443"}, &url.URL{Scheme: "https", Host: "a"}) {
		t.Error("another scheme counts as the same site")
	}
}

func TestFailuresAreNamedAndKeepSecrets(t *testing.T) {
	source := withPassword(serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/loop":
			http.Redirect(w, r, r.URL.String(), http.StatusFound)
		case "/endless":
			http.Redirect(w, r, r.URL.String()+"x", http.StatusFound)
		case "/ftp":
			http.Redirect(w, r, "ftp://localhost/?hunter2", http.StatusFound)
		case "/short":
			w.Header().Set("Content-Length", "9")
		case "/stall":
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		case "/silent":
			<-r.Context().Done()
		}
	}))
	for path, want := range map[string]error{
		"/loop": web.ErrRedirectLoop, "/endless": web.ErrRedirectLoop, "/ftp": web.ErrBadRedirect,
		"/short": web.ErrShortBody, "/stall": web.ErrStalled, "/silent": web.ErrStalled,
	} {
		var o web.Options
		if errors.Is(want, web.ErrStalled) {
			o.Patience = 100 * time.Millisecond
		}
		_, err := get(t, source, path+"?token=hunter2", o)
		if !errors.Is(err, want) || web.Passing(err) != web.Passing(want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v; want %v", path, err, want)
		}
	}
}

func TestStatusErrorCarriesTheWait(t *testing.T) {
	for _, after := range []string{"90", "Mon, 02 Jan 2006 15:01:30 GMT"} {
		_, err := get(t, withPassword(serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", "Mon, 02 Jan 2006 15:00:00 GMT")
			w.Header().Set("Retry-After", after)
			w.WriteHeader(http.StatusTooManyRequests)
		})), "?hunter2", web.Options{})
		if web.Status(err) != 429 || web.Wait(err) != 90*time.Second || !web.Passing(err) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", after, err)
		}
	}
}

func TestCompressedBodyIsWholeOrAnError(t *testing.T) {
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, _ = io.WriteString(packer, "plain text")
	_ = packer.Close()
	for cut := range packed.Len() {
		got, err := get(t, serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(packed.Bytes()[:packed.Len()-cut])
		}), "", web.Options{})
		if cut == 0 && (got != "plain text" || err != nil) || cut > 0 && !errors.Is(err, web.ErrShortBody) {
			t.Errorf("without %d bytes: %q, %v", cut, got, err)
		}
	}
}

func TestBadInputIsRefusedUnquoted(t *testing.T) {
	for _, line := range []string{"hunter2", ": hunter2", "A hunter2: x", "A: hunter2\r\nB: c", "range: hunter2", "A: " + strings.Repeat("hunter2", 1e4)} {
		if _, err := web.ParseHeaders([]string{line}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.30q: %v", line, err)
		}
	}
	for _, raw := range []string{"", "hunter2", "ftp://hunter2", "http://", "http://me:hunter2/x@host", "http://host/%hunter2", "http://host:99999"} {
		if _, err := web.ParseURL(raw); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", raw, err)
		}
	}
	headers, err := web.ParseHeaders([]string{"a: 1", "A:2 ", "b: x:y"})
	if got := fmt.Sprint(headers); got != "map[A:1, 2 B:x:y]" || err != nil {
		t.Errorf("%s, %v", got, err)
	}
}

func TestRetryRepeatsOnlyWhatMayPass(t *testing.T) {
	outcomes := []error{web.ErrStalled, web.ErrShortBody, context.Canceled, nil}
	err := web.Retry(t.Context(), time.Minute, func() (err error) {
		err, outcomes = outcomes[0], outcomes[1:]
		return err
	})
	if !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}
