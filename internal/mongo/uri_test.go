package mongo

import (
	"strings"
	"testing"
)

func TestIdentityHoldsNoSecret(t *testing.T) {
	for uri, want := range map[string]string{
		"mongodb://localhost/shop":                                                   "mongodb://localhost/shop",
		"mongodb://ann:hunter%402@a:1,[::1]:2/shop?authSource=admin":                 "mongodb://ann@a:1,[::1]:2/shop?authsource=admin",
		"mongodb+srv://ann:hunter2@db.invalid/shop?tlsCertificateKeyFilePassword=xy": "mongodb+srv://ann@db.invalid/shop",
	} {
		d, err := Open(uri)
		if err != nil {
			t.Fatalf("%s: %v", uri, err)
		}
		if got := d.Identity(); got != want {
			t.Errorf("%s: got %s, want %s", uri, got, want)
		}
	}
}

func TestIdentityTellsUsersOfOneNameApart(t *testing.T) {
	seen := map[string]bool{}
	for _, settings := range []string{
		"", "authSource=admin", "authSource=staff", "authMechanism=MONGODB-AWS",
		"authMechanism=MONGODB-X509&tlsCertificateKeyFile=a.pem", "authMechanism=MONGODB-X509&tlsCertificateKeyFile=b.pem",
	} {
		d, err := Open("mongodb+srv://ann@db.invalid/shop?" + settings)
		if err != nil || seen[d.Identity()] {
			t.Fatalf("%s: error %v, or the identity of another user", settings, err)
		}
		seen[d.Identity()] = true
	}
}

func TestBadURIsAreExplainedWithoutTheirSecret(t *testing.T) {
	for uri, want := range map[string]string{
		"mongo://ann:hunter2@localhost/shop":                     "starts with mongodb://",
		"mongodb://ann:hunter2@localhost":                        "names no database",
		"mongodb://ann:hunter2@localhost/?tls=true":              "names no database",
		"mongodb://ann:hunter2/shop":                             "no valid host",
		"mongodb://ann:hunter2@/shop":                            "no valid host",
		"mongodb://ann:a@hunter2@localhost/shop":                 "%40",
		"mongodb://ann:a/hunter2@localhost/shop":                 "%2F",
		"mongodb://ann:%hunter2@localhost/shop":                  "%25",
		"mongodb://localhost/shop?proxyPassword=%hunter2":        "%25",
		"mongodb://ann:hunter2@localhost/shop?tls=perhaps":       "tls",
		"mongodb://localhost/db?authMechanismProperties=hunter2": "invalid",
	} {
		if err := CheckURI(uri); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hu") {
			t.Errorf("%s: got %v, want an error with %q", uri, err, want)
		}
	}
}
