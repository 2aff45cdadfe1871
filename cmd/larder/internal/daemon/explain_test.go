package daemon

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/larderfs/larder/cache/tree"
	"github.com/larderfs/larder/cmd/larder/internal/config"
)

func TestAnAnswerOfTheRemoteGetsOneFittingHint(t *testing.T) {
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_EC2_METADATA_DISABLED": "true", "AWS_PROFILE": "",
	} {
		t.Setenv(name, value)
	}
	for _, c := range []struct {
		status     int
		code, hint string
	}{
		{http.StatusBadRequest, "InvalidBucketName", "the bucket's name"},
		{http.StatusBadRequest, "InvalidArgument", "the URL"},
		{http.StatusBadRequest, "AuthorizationHeaderMalformed", "region="},
		{http.StatusForbidden, "AccessDenied", "AWS_ACCESS_KEY_ID"},
		{http.StatusForbidden, "RequestTimeTooSkewed", "set it"},
		{http.StatusNotFound, "NoSuchBucket", "create the bucket"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.status)
			_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", c.code)
		}))
		d := &daemon{job: Job{Settings: config.Settings{Remote: "s3://bucket?endpoint=" + server.URL}}}
		_, err := tree.RemoteHoldsStore(t.Context(), d.job.Settings.Remote)
		server.Close()
		for _, explained := range []error{d.job.explain(err), d.advise(err)} {
			parts := strings.Split(explained.Error(), "; ")
			if len(parts) != 2 || !strings.Contains(parts[1], c.hint) || strings.Contains(parts[1], "reached") {
				t.Errorf("%s: %v", c.code, explained)
			}
		}
	}
}
