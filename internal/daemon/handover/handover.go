// Package handover passes a daemon's listening sockets to a new process.
//
// The old process starts the new one with one end of a socket pair. The new one reads its settings and reports. Only
// then does the old one let go of the ledger and send the sockets, and the new one reports again once it serves.
// Reports are JSON. Each socket is one frame that holds its name, and an empty name ends them.
package handover

import (
	"errors"
	"fmt"
	"net"
	"os"
)

// controlVar tells a new process that it has a predecessor, on controlFile.
const (
	controlVar  = "RATELORD_HANDOVER"
	controlFile = 3
	frameSize   = 512
)

// A Report is the new process's word.
type Report struct {
	PID     int    `json:"pid"`
	Version string `json:"version"`
	Error   string `json:"error,omitempty"`
}

// Sockets are listening sockets by name. They take no connections, which wait in the system's queue.
type Sockets map[string]*os.File

// Add keeps a copy of a listener's socket.
func (s Sockets) Add(name string, l net.Listener) error {
	source, ok := l.(interface{ File() (*os.File, error) })
	if !ok {
		return fmt.Errorf("%s: %w", name, errors.ErrUnsupported)
	}
	file, err := source.File()
	if err == nil {
		s[name] = file
	}
	return err
}

// Listen returns the socket of that name as a listener, or nil if there is none.
func (s Sockets) Listen(name string) (net.Listener, error) {
	if s[name] == nil {
		return nil, nil
	}
	return net.FileListener(s[name])
}

// Close leaves the listeners that were made from them open.
func (s Sockets) Close() {
	for _, file := range s {
		file.Close()
	}
}
