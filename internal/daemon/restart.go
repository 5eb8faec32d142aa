package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/handover"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/filelock"
)

const (
	// retiredQuiet is how long a process that has handed over keeps connections on which nothing happens.
	retiredQuiet = 30 * time.Second
	// predecessorCheck is how often it looks for revoked secrets, and its successor for its end.
	predecessorCheck = 500 * time.Millisecond
)

// succession is a daemon's part in restarts.
type succession struct {
	// given is the config as it came, and inherited a predecessor's sockets, which are open only during the start.
	given     Config
	inherited handover.Sockets

	// restarting is held during a restart, and guards what follows.
	restarting sync.Mutex
	handedOver atomic.Bool
	stay       *os.File
	// If the new program failed, replacement serves in this process, or else failure says why not.
	replacement atomic.Pointer[Daemon]
	failure     error
}

// stayPath is the file that is locked by the processes that have handed over.
func stayPath(dataDir string) string { return filepath.Join(dataDir, "handover.lock") }

// succeed starts a daemon in the place of one that is running. Settings that cannot work are found before that one
// gives anything up.
func succeed(config Config, predecessor *handover.Predecessor) (*Daemon, error) {
	defer predecessor.Close()
	trial := &Daemon{config: config, log: slog.New(slog.DiscardHandler)}
	_, err := trial.readSettings()
	predecessor.Report(config.Version, err)
	if err != nil {
		return nil, err
	}
	sockets, err := predecessor.Receive()
	if err != nil {
		return nil, err
	}
	defer sockets.Close()
	d, err := startWith(config, sockets)
	predecessor.Report(config.Version, err)
	return d, err
}

// restart hands over to the program that is now at the daemon's path. It calls answer, with the outcome, before this
// process may end.
func (d *Daemon) restart(actor string, answer func(api.Restarted, error)) {
	if !d.restarting.TryLock() {
		answer(api.Restarted{}, api.Errorf(http.StatusConflict, "the daemon is restarting or stopping already"))
		return
	}
	defer d.restarting.Unlock()
	if err := checkSupervisor(); err != nil {
		answer(api.Restarted{}, api.Errorf(http.StatusConflict, "%v", err))
		return
	}
	report, err := d.handOver(actor)
	if err != nil {
		d.log.Error("the restart failed", "program", d.config.path, "error", err)
	} else {
		d.log.Info("handed over, and will end when its clients have left", "to", report.PID, "version", report.Version)
	}
	answer(api.Restarted{PID: report.PID, Version: report.Version}, err)
}

func (d *Daemon) handOver(actor string) (report handover.Report, err error) {
	carriesOn := func(cause error) error {
		return fmt.Errorf("%s did not take over, and the old program carries on: %w", d.config.path, cause)
	}
	successor, err := handover.Start(d.running, d.config.path)
	if err != nil {
		return report, carriesOn(err)
	}
	sockets, err := d.prepareToLeave()
	if err != nil {
		successor.Kill()
		return report, carriesOn(err)
	}
	defer sockets.Close()
	d.noteAction(actor, "restart", "handing over to "+d.config.path)
	d.leave(sockets)
	defer d.switchboard.HandOver(forwardPath(d.config.DataDir))

	if report, err = successor.Give(sockets); err == nil {
		d.tellSystemd(report.PID)
		return report, nil
	}
	// This daemon's parts are closed by now, so its place is taken by another in the same process.
	again, againErr := startWith(d.given, sockets)
	if againErr != nil {
		d.failure = fmt.Errorf("%s did not take over (%w), and the old program cannot carry on: %w", d.config.path, err,
			againErr)
		return report, d.failure
	}
	d.replacement.Store(again)
	return report, carriesOn(err)
}

// prepareToLeave does all of leaving that can fail.
func (d *Daemon) prepareToLeave() (sockets handover.Sockets, err error) {
	stay, err := handover.Stay(stayPath(d.config.DataDir))
	if err != nil {
		return nil, err
	}
	if sockets, err = d.listeners.copy(&d.given); err != nil {
		stay.Close()
		sockets.Close()
		return nil, err
	}
	d.stay = stay
	return sockets, nil
}

// leave lets go of the data directory. From here until the successor serves, requests wait.
func (d *Daemon) leave(sockets handover.Sockets) {
	d.listeners.keepFiles(true)
	for _, server := range d.adminServers {
		server.finish()
	}
	d.ports.handOver(sockets)
	d.listeners.close()
	d.handedOver.Store(true)
	d.Stop()
	d.switchboard.Leave()
	d.governor.Release() // nothing is held by now, but the fleet is to get its leases back
	for _, release := range slices.Backward(d.releasers) {
		release()
	}
}

// waitRetired is Wait for a daemon that has handed over.
func (d *Daemon) waitRetired(ctx context.Context) error {
	retiring, cutShort := context.WithCancel(ctx)
	defer cutShort()
	var retired sync.WaitGroup
	defer retired.Wait()
	retired.Go(func() {
		d.retire(retiring)
		d.close()
		d.stay.Close()
	})
	err := d.failure
	if again := d.replacement.Load(); again != nil {
		err = again.Wait(ctx)
	}
	if err != nil || d.Serving() != nil { // the process is to stop
		cutShort()
	}
	return err
}

// retire serves the clients that a daemon had when it handed over, until they have left or ctx ends.
func (d *Daemon) retire(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go d.access.Run(ctx)
	go func() {
		for sleep(ctx, predecessorCheck) {
			_ = errors.Join(d.access.Reread(), d.readPasswords()) // the successor tells of a bad file
		}
	}()
	d.proxy.Retire(ctx, retiredQuiet, true)
}

// outlivePredecessors returns once all the processes that have handed over have ended, or ctx has.
func (d *Daemon) outlivePredecessors(ctx context.Context) {
	for sleep(ctx, predecessorCheck) {
		alone, err := filelock.TryLock(stayPath(d.config.DataDir))
		if err == nil {
			alone.Close()
		}
		if err == nil || errors.Is(err, os.ErrNotExist) {
			d.switchboard.Abandon()
			return
		}
	}
}

// Serving returns the daemon that serves in this process: this one, another after a restart that failed, or nil after
// one that succeeded.
func (d *Daemon) Serving() *Daemon {
	if again := d.replacement.Load(); again != nil {
		return again.Serving()
	}
	if d.handedOver.Load() {
		return nil
	}
	return d
}
