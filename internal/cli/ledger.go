package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

var errNoLedger = errors.New("nothing has been recorded")

// readLedger gives read the body of a GET route. If a daemon is running it answers; if not, serve writes the same
// bytes from the ledger on disk. A refused parameter is wrong usage.
func (a *app) readLedger(ctx context.Context, route string, serve func(io.Writer, *ledger.Ledger) error,
	read func(io.Reader) error) error {
	// A daemon that is starting or stopping holds the ledger for a moment without answering.
	const patience = 5 * time.Second
	for began := time.Now(); ; {
		body, err := a.daemon().Open(ctx, http.MethodGet, route, nil)
		if err == nil {
			err = read(body)
			body.Close()
		} else if errors.Is(err, adminclient.ErrNoDaemon) {
			err = a.readLedgerOnDisk(serve, read)
		}
		if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Code == http.StatusBadRequest {
			return usageError{refusal}
		} else if !errors.Is(err, ledger.ErrInUse) {
			return err
		} else if time.Since(began) > patience {
			return fmt.Errorf("the ledger is %w, which does not answer on %s: try again, or restart the daemon",
				ledger.ErrInUse, adminclient.SocketPath(a.dataDir))
		}
	}
}

func (a *app) readLedgerOnDisk(serve func(io.Writer, *ledger.Ledger) error, read func(io.Reader) error) error {
	l, err := ledger.Open(ledger.Options{Dir: filepath.Join(a.dataDir, "ledger"), ReadOnly: true,
		Logger: slog.New(slog.NewTextHandler(os.Stderr, nil))})
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w in %s: try `ratelord run -- gh api user`, or pass the daemon's --data-dir", errNoLedger,
			a.dataDir)
	} else if err != nil {
		return err
	}
	defer l.Close()
	body, w := io.Pipe()
	defer body.Close()
	go func() { w.CloseWithError(serve(w, l)) }()
	return read(body)
}

// askLedger is readLedger for a route that gives one JSON value.
func askLedger[T any](ctx context.Context, a *app, route string, answer func(*ledger.Ledger) (*T, error)) (*T, error) {
	value := new(T)
	return value, a.readLedger(ctx, route, func(w io.Writer, l *ledger.Ledger) error {
		local, err := answer(l)
		if err != nil {
			return err
		}
		return json.NewEncoder(w).Encode(local)
	}, func(r io.Reader) error { return json.NewDecoder(r).Decode(value) })
}

// scanRecords visits whole records, oldest first. The query is that of report.Records.
func (a *app) scanRecords(ctx context.Context, query url.Values, visit func(*event.Record) error) error {
	return a.readLedger(ctx, "/records?"+query.Encode(),
		func(w io.Writer, l *ledger.Ledger) error { return report.Records(w, l, query) },
		func(r io.Reader) error { return report.ReadRecords(r, visit) })
}

// queryOf makes a query from names and values in turn, without the empty ones.
func queryOf(pairs ...string) url.Values {
	query := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] != "" {
			query.Set(pairs[i], pairs[i+1])
		}
	}
	return query
}
