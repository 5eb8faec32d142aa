package e2e

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// mountSmallDisk needs testenv.Isolated. Only the calling goroutine and the processes that it starts see the disk.
func (r rig) mountSmallDisk(dir string, flags uintptr) {
	r.t.Helper()
	r.must(os.MkdirAll(dir, 0o700))
	runtime.LockOSThread() // for good, so that the thread and its namespace end with the test
	err := syscall.Unshare(syscall.CLONE_NEWNS)
	if err == nil {
		err = syscall.Mount("tmpfs", dir, "tmpfs", flags, "size=48m,nr_inodes=200")
	}
	if err != nil {
		testenv.Missing(r.t, "a mount namespace: "+err.Error())
	}
	r.t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }) // or the directory could not be removed
}

// startOnSmallDisk returns a daemon, and a function that takes every free byte of its ledger's disk.
func startOnSmallDisk(t *testing.T, flags ...string) (r rig, fill func() (free func())) {
	r = rig{testenv.New(t, testenv.Options{Policies: unpaced, Flags: flags}), t}
	dir := filepath.Join(r.DataDir, "ledger")
	r.mountSmallDisk(dir, 0)
	r.Restart()
	return r.withBot(), func() func() {
		filler := filepath.Join(dir, "filler")
		if err := os.WriteFile(filler, make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatal("filling the disk:", err)
		}
		return func() { r.must(os.Remove(filler)) }
	}
}

func TestAFullDiskGives503UntilThereIsRoom(t *testing.T) {
	t.Parallel()
	if !testenv.Isolated(t) {
		return
	}
	r, fill := startOnSmallDisk(t)
	var passed []testenv.Reply
	for _, restart := range []bool{false, true} {
		passed = append(passed, r.passes(anyPath))
		free := fill()
		r.until("a 503", func() bool { return r.Get(anyPath).Status == http.StatusServiceUnavailable })
		if restart {
			r.Restart()
		}
		r.answered(r.Post("/write", "{}"), http.StatusServiceUnavailable, "full")
		r.rejected(r.Call(http.MethodPost, "/intent", plan("planner", 5), nil), http.StatusServiceUnavailable)
		r.answered(r.Read("/healthz"), http.StatusServiceUnavailable, "full")
		r.equal("status", r.Status().Status, api.Degraded)
		r.settles()

		free()
		r.until("health", func() bool { return r.Read("/healthz").Status == http.StatusOK })
	}
	passed = append(passed, r.passes(anyPath))
	r.equal("writes sent", r.sent("/write"), 0)
	r.Restart()
	for _, reply := range passed {
		r.Event("intent_decided", "intent_id", reply.Header.Get("X-Ratelord-Intent"))
	}
	r.settles()
}

func TestFailOpenPassesTrafficOnAFullDisk(t *testing.T) {
	t.Parallel()
	if !testenv.Isolated(t) {
		return
	}
	r, fill := startOnSmallDisk(t, "--fail-open")
	free := fill()
	r.until("the ledger to fail", func() bool {
		r.passes(anyPath)
		return r.Status().Status == api.Degraded
	})
	r.passes(anyPath)
	r.mentions(r.Log(), "unrecorded")
	r.answered(r.Read("/healthz"), http.StatusOK)
	r.GitHub.Spend(testenv.Owner, "code_search", 7)
	r.equal("searches, which are still governed", r.drain("/search/code?q=x"), 3)

	free()
	r.until("the ledger to recover", func() bool { return r.Status().Ledger.Error == "" })
	r.Event("intent_decided", "intent_id", r.passes(anyPath).Header.Get("X-Ratelord-Intent"))
	r.settles()
}

// takeInodes makes empty files on the ledger's disk until it has room for no more.
func (r rig) takeInodes() (free func()) {
	dir := filepath.Join(r.DataDir, "ledger", "filler")
	err := os.Mkdir(dir, 0o700)
	for i := 0; err == nil; i++ {
		err = os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), nil, 0o600)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		r.t.Fatal("taking the inodes:", err)
	}
	return func() { r.must(os.RemoveAll(dir)) }
}

// getLongPath makes a request whose record is large and does not compress.
func (r rig) getLongPath() testenv.Reply {
	path := "/repos/acme/app/contents/"
	for len(path) < 480 {
		path += rand.Text()
	}
	return r.Get(path)
}

func TestADiskWithNoInodesGives503UntilThereAreSome(t *testing.T) {
	t.Parallel()
	if !testenv.Isolated(t) {
		return
	}
	r, _ := startOnSmallDisk(t)
	free := r.takeInodes()
	var passed testenv.Reply
	reply := r.getLongPath()
	for reply.Status == http.StatusOK {
		passed = reply
		reply = r.getLongPath()
	}
	r.answered(reply, http.StatusServiceUnavailable, "no inodes")
	r.equal("status", r.Status().Status, api.Degraded)

	free()
	r.until("health", func() bool { return r.Read("/healthz").Status == http.StatusOK })
	r.passes(anyPath)

	// A start needs no inode either.
	r.Kill()
	free = r.takeInodes()
	r.Restart()
	r.answered(r.Get(anyPath), http.StatusServiceUnavailable, "no inodes")
	free()
	r.until("health", func() bool { return r.Read("/healthz").Status == http.StatusOK })
	intent := passed.Header.Get("X-Ratelord-Intent")
	r.mentions(r.MustRun("explain", intent), intent)
}

func TestAReadOnlyDataDirectoryIsNamed(t *testing.T) {
	t.Parallel()
	if !testenv.Isolated(t) {
		return
	}
	r := rig{testenv.New(t, testenv.Options{}), t}
	r.mountSmallDisk(r.DataDir, syscall.MS_RDONLY)
	r.failsToServe(nil, 1, fmt.Sprint(r.DataDir, " is not writable"), "--data-dir")
}
