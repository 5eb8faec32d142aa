//go:build !linux && !darwin

package socket

import (
	"net"
	"time"
)

// PeekWait is how long a kept connection is listened to before it is used, where the socket cannot just be asked.
const PeekWait = 200 * time.Microsecond

// Readable cannot be known here.
func Readable(net.Conn) bool { return false }

// Queued cannot be known here.
func Queued(net.Conn) int64 { return 0 }
