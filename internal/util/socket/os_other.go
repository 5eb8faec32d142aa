//go:build !linux && !darwin && !windows

package socket

import "time"

// PeekWait is how long a kept connection is listened to before it is used, since the socket cannot just be asked.
const PeekWait = 200 * time.Microsecond

const pollRead, pollPeer, pollClosed = 0, 0, 0

func poll(uintptr, int16) int { return 0 }

func sendQueue(uintptr) int { return 0 }
