package mongo

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"go.mongodb.org/mongo-driver/v2/mongo/options"
)

const (
	plainScheme = "mongodb://"
	srvScheme   = "mongodb+srv://"
)

// IsURI says whether a source is meant to name a MongoDB database.
func IsURI(source string) bool {
	return strings.HasPrefix(source, plainScheme) || strings.HasPrefix(source, srvScheme)
}

// CheckURI says what is wrong with a URI, and repeats no secret of it. It asks no server.
func CheckURI(uri string) error {
	_, err := parseURI(uri)
	return err
}

type address struct {
	uri, database string
	// identity tells databases and users apart, and holds no secret.
	identity string
	secrets  []string
}

// userOptions decide, with the user's name, who logs in.
var userOptions = []string{"authsource", "authmechanism", "tlscertificatekeyfile", "tlscertificatefile", "sslclientcertificatekeyfile"}

var errUnescaped = errors.New("the MongoDB URI is ambiguous; in its user name, password and options, " +
	"write @ as %40, : as %3A, / as %2F, ? as %3F and % as %25")

// parseURI splits off the secrets before the driver sees them, since its errors quote what they stumble on.
func parseURI(uri string) (address, error) {
	if !IsURI(uri) {
		return address{}, errors.New("a MongoDB URI starts with mongodb:// or mongodb+srv://")
	}
	scheme, rest, _ := strings.Cut(uri, "://")
	a := address{uri: uri, identity: scheme + "://"}
	if userInfo, after, ok := strings.Cut(rest, "@"); ok {
		user, password, _ := strings.Cut(userInfo, ":")
		if _, err := url.PathUnescape(userInfo); err != nil ||
			strings.Contains(after, "@") || strings.ContainsAny(user+password, ":/?") {
			return address{}, errUnescaped
		}
		a.addSecret(password)
		a.identity, rest = a.identity+user+"@", after
	}
	rest, settings, _ := strings.Cut(rest, "?")
	var login []string
	for setting := range strings.FieldsFuncSeq(settings, func(r rune) bool { return r == '&' || r == ';' }) {
		if _, err := url.QueryUnescape(setting); err != nil {
			return address{}, errUnescaped
		}
		name, value, _ := strings.Cut(setting, "=")
		if name = strings.ToLower(name); strings.Contains(name, "password") || name == "authmechanismproperties" {
			a.addSecret(value)
		} else if slices.Contains(userOptions, name) {
			login = append(login, name+"="+value)
		}
	}
	hosts, database, _ := strings.Cut(rest, "/")
	if err := checkHosts(hosts); err != nil {
		return address{}, err
	}
	var err error
	if a.database, err = url.PathUnescape(database); err != nil || a.database == "" || strings.ContainsAny(a.database, "/\\. \"$\x00") {
		return address{}, fmt.Errorf("the MongoDB URI names no database; end it with one, as in %s://HOST/DB", scheme)
	}
	a.identity += hosts + "/" + database
	if slices.Sort(login); login != nil {
		a.identity += "?" + strings.Join(login, "&")
	}
	if scheme+"://" == plainScheme { // for the other kind the driver would ask DNS
		if err := options.Client().ApplyURI(uri).Validate(); err != nil {
			return address{}, fmt.Errorf("the MongoDB URI is invalid: %s", a.hide(err.Error()))
		}
	}
	return a, nil
}

// checkHosts quotes nothing: with the host left out, USER:PASSWORD stands in its place.
func checkHosts(hosts string) error {
	for host := range strings.SplitSeq(hosts, ",") {
		_, port, _ := strings.Cut(host[strings.LastIndexByte(host, ']')+1:], ":")
		if host == "" || len(port) > len("65535") || strings.Trim(port, "0123456789") != "" {
			return errors.New("the MongoDB URI has no valid host; write it as mongodb://USER:PASSWORD@HOST:PORT/DB")
		}
	}
	return nil
}

func (a *address) addSecret(escaped string) {
	// Blotting out a letter or two would garble each message, and so give them away.
	const shortest = 4
	plain, _ := url.PathUnescape(escaped) // the caller has checked it
	for _, secret := range []string{escaped, plain} {
		if len(secret) >= shortest {
			a.secrets = append(a.secrets, secret)
		}
	}
}

func (a *address) hide(text string) string {
	for _, secret := range a.secrets {
		text = strings.ReplaceAll(text, secret, "xxxxx")
	}
	return text
}
