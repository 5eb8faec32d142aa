package launch

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
)

const (
	watchInterval = 100 * time.Millisecond
	// grace is left to whoever may be restarting the daemon: a script, or a service manager.
	grace = 3 * time.Second
	// longestPause is the most between two attempts.
	longestPause = 30 * time.Second
)

// A watchdog brings the daemon back while a command runs, since all of the command's HTTPS goes through it.
type watchdog struct {
	daemon  *adminclient.Client
	clients clientenv.Options
	notes   io.Writer

	status *api.Status
	// settings are nil if the daemon did not give them. It is then not replaced by one that guards less.
	settings *api.Settings
}

func (w *watchdog) watch(ctx context.Context) {
	for pause := time.Duration(0); ; pause = min(2*pause+retryInterval, longestPause) {
		// A daemon that dies before it has answered is taken to be like the last.
		var settings api.Settings
		if err := call(ctx, w.daemon, http.MethodGet, "/settings", nil, &settings); err == nil {
			w.settings = &settings
		} else if _, refused := errors.AsType[*api.Error](err); refused {
			w.settings = nil
		}
		began := time.Now()
		if !w.await(ctx, false) {
			return
		}
		if time.Since(began) > longestPause { // it is not dying again and again
			pause = 0
		}
		if sleep(ctx, pause) != nil || !w.replace(ctx) {
			return
		}
		if w.clients.Proxy.User != nil && w.status.TLS == nil &&
			(clientenv.Attribution{}).ProxyURL(w.status.Listen).Host != w.clients.Proxy.Host {
			say(w.notes, "warning: the daemon now listens on %s, and this command still looks for it on %s",
				w.status.Listen, w.clients.Proxy.Host)
		}
		if _, err := clientenv.Prepare(w.clients); err != nil { // the files may have gone too, or the CA be new
			say(w.notes, "warning: %v", err)
		}
	}
}

// await waits until the daemon is there or is not, and reports false if ctx ends first.
func (w *watchdog) await(ctx context.Context, there bool) bool {
	for sleep(ctx, watchInterval) == nil {
		conn, err := net.Dial("unix", adminclient.SocketPath(w.clients.DataDir))
		if err == nil {
			conn.Close()
		}
		if (err == nil) == there {
			return true
		}
	}
	return false
}

// replace returns once a daemon serves again, and reports false if ctx ends first.
func (w *watchdog) replace(ctx context.Context) bool {
	dataDir := w.clients.DataDir
	_, err := os.Stat(adminclient.SocketPath(dataDir))
	if crashed := err == nil; !crashed || w.settings == nil || !w.settings.StartedByRun {
		patience, cancel := context.WithTimeout(ctx, grace)
		defer cancel()
		if w.await(patience, true) || ctx.Err() != nil {
			return w.adopt(ctx)
		}
	}
	if w.settings == nil || w.settings.Supervised || w.settings.UID != os.Getuid() {
		say(w.notes, "warning: the daemon has gone, and is not this command's to start; HTTPS fails until it is back")
		return w.await(ctx, true) && w.adopt(ctx)
	}
	say(w.notes, "the daemon has gone, and this command needs it")
	environ := w.environ()
	for pause := time.Second; ; pause = min(2*pause, longestPause) {
		status, err := ensureDaemon(ctx, dataDir, environ, w.notes)
		if err == nil {
			w.status = status
			return true
		}
		if pause == time.Second && ctx.Err() == nil {
			say(w.notes, "warning: HTTPS fails until the daemon is back, and %v", err)
		}
		if sleep(ctx, pause) != nil {
			return false
		}
	}
}

// adopt takes up a daemon that another has started.
func (w *watchdog) adopt(ctx context.Context) bool {
	if status, err := Status(ctx, w.daemon); err == nil {
		w.status = status
	}
	return ctx.Err() == nil
}

// environ gives a new daemon the flags and the addresses of the last, whatever this command was given.
func (w *watchdog) environ() []string {
	environ := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "RATELORD_") })
	for name, value := range w.settings.Variables {
		environ = append(environ, name+"="+value)
	}
	// The data directory remembers the policy file, unless it has been deleted.
	if _, err := os.Stat(certs.Path(w.clients.DataDir)); errors.Is(err, os.ErrNotExist) &&
		filepath.IsAbs(w.status.Policy.Source) {
		environ = append(environ, "RATELORD_POLICIES="+w.status.Policy.Source)
	}
	return append(environ, "RATELORD_LISTEN="+w.status.Listen, "RATELORD_ADMIN="+w.status.Admin)
}
