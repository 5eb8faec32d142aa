package proxy

import (
	"context"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/openai"
)

func TestAKeyOfAnUngovernedIssuerIsNotSent(t *testing.T) {
	g := startWithModels(t)
	path := filepath.Join(t.TempDir(), "s")
	go g.proxy.ServeSocket(must(net.Listen("unix", path))) //nolint:errcheck // the request would fail
	dialSocket := func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", path) }
	const key = "sk-proj-0123456789abcdefghij"
	for base, transport := range map[string]*http.Transport{g.addr: {}, "localhost": {DialContext: dialSocket}} {
		r := g.via(g.newClient(transport), "http://"+base+"/v1/models", "Authorization: Bearer "+key)
		wantStatus(t, r, http.StatusBadRequest, "add --host "+openai.Host)
		want(t, "a model's SDK finds the message", strings.Contains(r.body, `"error":{"message":"ratelord: `), true)
		want(t, "the key shows", strings.Contains(r.body, key), false)
	}
	want(t, "requests", g.sent("/"), 0)
}

func TestCallersWithKeysInAnUnknownHeaderAreKeptApart(t *testing.T) {
	g := start(t, setup{})
	g.handle("/me", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"same"`)
		if r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		flush(w, r.Header.Get("X-Key"))
	})
	for _, key := range []string{"one", "other", "one"} {
		want(t, "answer", g.get("/me", "Authorization:", "X-Key: "+key).body, key)
	}
}
