package testenv

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const isolatedVar = "RATELORD_TEST_ISOLATED"

// Isolated runs the test again in a network namespace that has only loopback, so that a client which ignores the
// proxy reaches nothing. It returns true in that second run, and false, with the result passed on, in the first:
//
//	if !testenv.Isolated(t) {
//		return
//	}
func Isolated(t *testing.T) bool {
	t.Helper()
	if os.Getenv(isolatedVar) != "" {
		if err := raiseLoopback(); err != nil {
			Missing(t, "a network namespace: "+err.Error())
		}
		return true
	}
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	var out bytes.Buffer
	cmd := exec.Command(os.Args[0], "-test.v", "-test.timeout=5m", "-test.run="+pattern)
	cmd.Env = append(os.Environ(), isolatedVar+"=1", binaryVar+"="+Binary(t))
	cmd.Stdout, cmd.Stderr = &out, &out
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	if err := cmd.Start(); err != nil {
		Missing(t, "a network namespace: "+err.Error())
	}
	if err := cmd.Wait(); err != nil {
		t.Fatalf("in a network namespace: %v\n%s", err, &out)
	}
	if skip := regexp.MustCompile(`\.go:\d+: needs (.*)`).FindSubmatch(out.Bytes()); skip != nil {
		Missing(t, string(skip[1]))
	}
	if !bytes.Contains(out.Bytes(), fmt.Appendf(nil, "--- PASS: %s ", t.Name())) {
		t.Fatalf("the test did not run in the network namespace:\n%s", &out)
	}
	t.Logf("in a network namespace:\n%s",
		bytes.Join(regexp.MustCompile(`(?m)^ +\w+\.go:\d+: .*\n`).FindAll(out.Bytes(), -1), nil))
	return false
}

func raiseLoopback() error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}
