// Package testenv gives tests what lies outside their process: other programs, the ratelord binary, a running daemon.
package testenv

import (
	"os"
	"os/exec"
	"testing"
)

// Need returns the path of the first program, once it has found them all. A test that needs one is Slow.
func Need(t testing.TB, programs ...string) string {
	t.Helper()
	Slow(t)
	first := ""
	for _, program := range programs {
		path, err := exec.LookPath(program)
		if err != nil {
			Missing(t, program)
		}
		if first == "" {
			first = path
		}
	}
	return first
}

// Missing skips the test for want of something, or fails it when RATELORD_TEST_NO_SKIP=1.
func Missing(t testing.TB, what string) {
	t.Helper()
	Slow(t)
	if os.Getenv("RATELORD_TEST_NO_SKIP") == "1" {
		t.Fatalf("needs %s, and RATELORD_TEST_NO_SKIP=1 allows no skip", what)
	}
	t.Skipf("needs %s", what)
}

// Slow leaves a test to `make test-all`. It is for those that take seconds.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is slow")
	}
}
