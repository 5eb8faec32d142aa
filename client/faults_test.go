package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/client"
)

// These tests play the daemons that the real one cannot be made to be.

func connect(t *testing.T, o client.Options) (*client.Client, *bytes.Buffer) {
	t.Helper()
	var log bytes.Buffer
	o.Logger = slog.New(slog.NewTextHandler(&log, nil))
	c, err := client.New(o)
	if err != nil {
		t.Fatal(err)
	}
	return c, &log
}

func fake(t *testing.T, h http.HandlerFunc) string {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

func answering(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func hang(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body) // the server notices a client leave only once the body is read
	<-r.Context().Done()
}

func mustNotRun(t *testing.T) func(context.Context, *client.Grant) error {
	return func(context.Context, *client.Grant) error {
		t.Error("the work ran")
		return nil
	}
}

func TestAnUnavailableDaemonDeniesUnlessToldToFailOpen(t *testing.T) {
	for cause, o := range map[string]client.Options{
		"ratelord.sock":         {DataDir: t.TempDir()},
		"no answer within 50ms": {Admin: fake(t, hang), Timeout: 50 * time.Millisecond},
		"disk full":             {Admin: fake(t, answering(503, `{"message":"disk full"}`))},
		"not ratelord's JSON":   {Admin: fake(t, answering(200, `<html>`))},
		"maybe":                 {Admin: fake(t, answering(200, `{"decision":"maybe"}`))},
		"HTTP 307":              {Admin: fake(t, http.RedirectHandler("/elsewhere", http.StatusTemporaryRedirect).ServeHTTP)},
	} {
		t.Run(cause, func(t *testing.T) {
			strict, log := connect(t, o)
			err := strict.Guard(t.Context(), client.Intent{}, mustNotRun(t))
			denial, ok := errors.AsType[*client.Denial](err)
			if !ok || denial.Reason != "daemon_unavailable" || !errors.Is(err, client.ErrUnavailable) {
				t.Errorf("got %v, want a denial for want of a daemon", err)
			}
			if !strings.Contains(log.String(), "client_error") || !strings.Contains(log.String(), cause) {
				t.Errorf("logged %q", log)
			}

			o.FailOpen = true
			loose, log := connect(t, o)
			header := http.Header{"Untouched": nil}
			err = loose.Guard(t.Context(), client.Intent{}, func(ctx context.Context, g *client.Grant) error {
				g.Apply(header)
				return errors.Join(g.KeepAlive(ctx, 1), g.Report(ctx, 1), io.EOF)
			})
			if fmt.Sprint(err) != "EOF" || len(header) != 1 || !strings.Contains(log.String(), "WARN") {
				t.Errorf("failing open: got %v and the header %v, and logged %q", err, header, log)
			}
			if _, err := loose.Health(t.Context()); !errors.Is(err, client.ErrUnavailable) {
				t.Errorf("health: got %v", err)
			}
		})
	}
}

func TestTheCallersMistakesNeverFailOpen(t *testing.T) {
	c, _ := connect(t, client.Options{Admin: fake(t, answering(401, "no")), FailOpen: true})
	err := c.Guard(t.Context(), client.Intent{}, mustNotRun(t))
	if refusal, ok := errors.AsType[*client.RequestError](err); !ok || refusal.StatusCode != http.StatusUnauthorized {
		t.Errorf("got %v, want a 401", err)
	}
	if err := c.Guard(t.Context(), client.Intent{ExpectedCost: math.NaN()}, mustNotRun(t)); !strings.Contains(fmt.Sprint(err), "finite") {
		t.Errorf("got %v for a cost of NaN", err)
	}

	c, _ = connect(t, client.Options{Admin: fake(t, hang), FailOpen: true})
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if err := c.Guard(ctx, client.Intent{}, mustNotRun(t)); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want the caller's own deadline", err)
	}
}

func TestADaemonLostMidwayEndsTheWork(t *testing.T) {
	var lost atomic.Bool
	c, log := connect(t, client.Options{Admin: fake(t, func(w http.ResponseWriter, _ *http.Request) {
		if lost.Swap(true) {
			panic(http.ErrAbortHandler)
		}
		fmt.Fprint(w, `{"intent_id":"i","decision":"approve_with_modifications","modifications":{"identity_switch":"spare"}}`)
	})})
	err := c.Guard(t.Context(), client.Intent{}, func(ctx context.Context, g *client.Grant) error {
		if g.IdentitySwitch != "spare" {
			t.Errorf("the switch is %q", g.IdentitySwitch)
		}
		_ = g.KeepAlive(ctx, 0) // the context must carry it
		return ctx.Err()
	})
	if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(log.String(), "not released") {
		t.Errorf("got %v, and logged %q", err, log)
	}
}

func TestTheEnvironmentNamesTheDaemon(t *testing.T) {
	url := fake(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"status":"warning","problems":[%q]}`, r.URL.Path+" "+r.Header.Get("Authorization"))
	})
	address := strings.TrimPrefix(url, "http://")
	port := strings.TrimPrefix(address, "127.0.0.1")
	t.Setenv("RATELORD_ADMIN_TOKEN", "secret\n")
	for admin, path := range map[string]string{address: "", port: "", "0.0.0.0" + port: "", url + "/": "", url + "/quota": "/quota"} {
		t.Setenv("RATELORD_ADMIN", admin)
		c, _ := connect(t, client.Options{})
		if h, err := c.Health(t.Context()); err != nil || fmt.Sprint(h) != "{warning ["+path+"/status Bearer secret]}" {
			t.Errorf("%s: got %v, %v", admin, h, err)
		}
	}
	c, _ := connect(t, client.Options{DataDir: t.TempDir()})
	if _, err := c.Health(t.Context()); !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("got %v: an option must outrank the environment", err)
	}
}

func TestBadOptionsAreRefusedWithoutShowingSecrets(t *testing.T) {
	for _, o := range []client.Options{
		{Admin: "localhost"}, {Admin: "localhost:port"}, {Admin: "ftp://localhost:1"}, {Admin: "http://"},
		{Admin: "http://me:secret@localhost:1"}, {Admin: "localhost:1", Token: "secret\nmore"}, {Timeout: -1},
	} {
		if _, err := client.New(o); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%+v: got %v", o, err)
		}
	}
}
