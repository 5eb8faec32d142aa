// Command frozen is ratelord with its clock stopped at RATELORD_TEST_NOW, so that a test can open a stored data
// directory on the day that it was written. No timer fires: the daemon answers, but never ends a hold.
package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratelord/ratelord/internal/cli"
)

func main() {
	now, err := time.Parse(time.RFC3339Nano, os.Getenv("RATELORD_TEST_NOW"))
	if err != nil {
		fmt.Fprintln(os.Stderr, "RATELORD_TEST_NOW:", err)
		os.Exit(2)
	}
	// The first call starts goroutines of the runtime's, which must be outside the bubble.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)

	// A bubble's clock starts in 2000, and stands still while a goroutine waits on a socket.
	run := func(*testing.T) {
		time.Sleep(time.Until(now))
		os.Exit(cli.Main(os.Args[1:], nil))
	}
	testing.Main(nil, []testing.InternalTest{{Name: "frozen", F: func(t *testing.T) { synctest.Test(t, run) }}},
		nil, nil)
}
