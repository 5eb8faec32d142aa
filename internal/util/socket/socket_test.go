//go:build linux || darwin || windows

package socket

import (
	"io"
	"testing"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

func TestHangUpIsSeenBehindUnreadBytes(t *testing.T) {
	near, far := pair(t)
	if Readable(near) || HungUp(near) {
		t.Fatal("a silent connection seems to have spoken")
	}
	_, _ = io.WriteString(far, "unread")
	testenv.Eventually(t, "the bytes to arrive", func() bool { return Readable(near) })
	if HungUp(near) {
		t.Fatal("bytes were taken for a hang-up")
	}
	far.Close()
	testenv.Eventually(t, "the hang-up to arrive", func() bool { return HungUp(near) })
	if got, err := io.ReadAll(near); string(got) != "unread" {
		t.Errorf("asking used up bytes: %q are left (%v)", got, err)
	}
}
