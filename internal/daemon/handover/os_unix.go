//go:build unix

package handover

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

func socketPair() (ours *net.UnixConn, theirs *os.File, err error) {
	syscall.ForkLock.RLock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fds[0])
		syscall.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, err
	}
	theirs = os.NewFile(uintptr(fds[1]), "handover")
	if ours, err = unixConn(os.NewFile(uintptr(fds[0]), "handover")); err != nil {
		theirs.Close()
	}
	return ours, theirs, err
}

func sendFrame(conn *net.UnixConn, name string, file *os.File) error {
	frame := make([]byte, frameSize)
	copy(frame, name)
	if file == nil {
		_, err := conn.Write(frame)
		return err
	}
	// Not file.Fd, which would make the socket block in every process that has it.
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		_, _, err = conn.WriteMsgUnix(frame, syscall.UnixRights(int(fd)), nil)
	})
	return errors.Join(controlErr, err)
}

func receiveFrame(conn *net.UnixConn) (name string, file *os.File, err error) {
	const descriptorSize = 4
	frame, rights := make([]byte, frameSize), make([]byte, syscall.CmsgSpace(descriptorSize))
	n, rightsLen, _, _, err := conn.ReadMsgUnix(frame, rights)
	if err == nil {
		_, err = io.ReadFull(conn, frame[n:])
	}
	name = string(bytes.TrimRight(frame, "\x00"))
	if err != nil || name == "" {
		return "", nil, err
	}
	messages, err := syscall.ParseSocketControlMessage(rights[:rightsLen])
	if err != nil || len(messages) != 1 {
		return "", nil, errors.New("a socket did not arrive; raise `ulimit -n`")
	}
	fds, err := syscall.ParseUnixRights(&messages[0])
	if err != nil {
		return "", nil, err
	}
	return name, os.NewFile(uintptr(fds[0]), name), nil
}

// Stay locks a file together with any other process that has handed over, until the file is closed or the process dies.
// So whoever can lock it alone knows that none is left.
func Stay(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		err = syscall.Flock(int(file.Fd()), syscall.LOCK_SH)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}
