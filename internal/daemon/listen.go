package daemon

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
)

// listenTCP opens the address that a flag gave.
func listenTCP(flag, address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if err == nil {
		return l, nil
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	// Matched by text, since Windows has its own code for it.
	if text := err.Error(); strings.Contains(text, "address already in use") || strings.Contains(text, "Only one usage") {
		return nil, fmt.Errorf("%s is already in use; stop what listens there (`ratelord stop`, if it is ratelord), or choose another port with --%s", address, flag)
	}
	return nil, fmt.Errorf("cannot listen on %q (%w); give --%s as HOST:PORT, such as 127.0.0.1:7467", address, err, flag)
}

// beyondLoopback is judged before listening, so that an unguarded port is never open even for a moment.
func beyondLoopback(address string) bool {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	return err == nil && !resolved.IP.IsLoopback()
}

// listenSocket replaces a dead daemon's socket. The ledger's lock has shown that none is alive.
func listenSocket(path string) (net.Listener, error) {
	os.Remove(path)
	l, err := net.Listen("unix", path)
	if err != nil {
		return nil, fmt.Errorf("%w; a socket's path may have about 100 bytes, so try a shorter --data-dir", err)
	}
	if err := os.Chmod(path, 0o600); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}
