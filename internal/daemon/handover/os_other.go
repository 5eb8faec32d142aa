//go:build !unix

package handover

import (
	"errors"
	"net"
	"os"
)

var errUnsupported = errors.New("this system cannot hand sockets to another process; " +
	"use `ratelord stop` and start the daemon again, which fails the calls in between")

func socketPair() (*net.UnixConn, *os.File, error)         { return nil, nil, errUnsupported }
func sendFrame(*net.UnixConn, string, *os.File) error      { return errUnsupported }
func receiveFrame(*net.UnixConn) (string, *os.File, error) { return "", nil, errUnsupported }

// Stay is never reached, since Start fails.
func Stay(string) (*os.File, error) { return nil, errUnsupported }
