// Package launch does the work of `ratelord run`: the daemon, the reservation, the command, and news of its requests.
package launch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
)

const (
	statusTimeout = 10 * time.Second
	pollInterval  = 20 * time.Millisecond
)

// Status asks the daemon how it is, and does not wait for ever.
func Status(ctx context.Context, daemon *adminclient.Client) (*api.Status, error) {
	var status api.Status
	err := call(ctx, daemon, http.MethodGet, "/status", nil, &status)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("the daemon on %s did not answer in %v: see its log, and end the process if it hangs",
			daemon, statusTimeout)
	} else if err != nil {
		return nil, err
	}
	return &status, nil
}

func call(ctx context.Context, daemon *adminclient.Client, method, route string, in, out any) error {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	return daemon.Call(ctx, method, route, in, out)
}

// Stop ends the daemon, and returns once a new one could take its place.
func Stop(ctx context.Context, daemon *adminclient.Client) (pid int, err error) {
	status, err := Status(ctx, daemon)
	if err != nil {
		return 0, err
	}
	if err := daemon.Call(ctx, http.MethodPost, "/stop", struct{}{}, nil); err != nil {
		return 0, err
	}
	for {
		remote := daemon.Server != nil
		gone := remote || !alive(status.PID)
		if status.PID == 1 || gone { // the pid may be a container's, which means nothing here
			now, err := Status(ctx, daemon)
			gone = errors.Is(err, adminclient.ErrNoDaemon) || err != nil && remote ||
				err == nil && now.PID != status.PID
		}
		if gone {
			return status.PID, nil
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return 0, fmt.Errorf("the daemon (pid %d) is still finishing its requests: %w", status.PID, err)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

func say(notes io.Writer, format string, args ...any) {
	fmt.Fprintf(notes, "ratelord: "+format+"\n", args...)
}
