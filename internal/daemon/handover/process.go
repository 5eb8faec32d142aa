package handover

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"
)

const (
	// readyTimeout costs nobody anything. During serveTimeout calls wait, so it is as short as a start allows.
	readyTimeout = 30 * time.Second
	serveTimeout = 15 * time.Second
)

// Program gives the path by which this process was started. Unlike [os.Executable] it keeps a symbolic link, since an
// upgrade may point that elsewhere.
func Program() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	named, _ := exec.LookPath(os.Args[0]) // a caller may have put anything there
	namedFile, _ := os.Stat(named)
	selfFile, _ := os.Stat(self)
	if !os.SameFile(namedFile, selfFile) {
		return self, nil
	}
	return filepath.Abs(named)
}

// A Successor is the new process, as the old one sees it.
type Successor struct {
	process *os.Process
	exited  chan struct{}
	control *net.UnixConn
	reports *json.Decoder
}

// Start runs a program with this process's arguments, and returns once it is ready to take over.
func Start(ctx context.Context, program string) (*Successor, error) {
	control, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(program, os.Args[1:]...)
	cmd.Env = append(os.Environ(), controlVar+"="+strconv.Itoa(controlFile))
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.ExtraFiles = []*os.File{theirs}
	err = cmd.Start()
	theirs.Close()
	if err != nil {
		control.Close()
		return nil, err
	}
	s := &Successor{process: cmd.Process, exited: make(chan struct{}), control: control,
		reports: json.NewDecoder(control)}
	go func() {
		defer close(s.exited)
		_ = cmd.Wait() // its report says more than its exit code
	}()
	stop := context.AfterFunc(ctx, func() { control.Close() })
	defer stop()
	if _, err := s.await(readyTimeout); err != nil {
		return nil, err
	}
	return s, nil
}

// Give sends the sockets, and returns once the successor serves them. After an error it has ended.
func (s *Successor) Give(sockets Sockets) (Report, error) {
	defer s.control.Close()
	// A write fails only if it has died, which await then words.
	_ = s.control.SetWriteDeadline(time.Now().Add(serveTimeout))
	for name, file := range sockets {
		_ = sendFrame(s.control, name, file)
	}
	_ = sendFrame(s.control, "", nil)
	return s.await(serveTimeout)
}

func (s *Successor) await(timeout time.Duration) (r Report, err error) {
	_ = s.control.SetReadDeadline(time.Now().Add(timeout)) // fails only once closed, as the read then does
	switch err = s.reports.Decode(&r); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = fmt.Errorf("it said nothing for %v", timeout)
	case err != nil:
		err = errors.New("it ended without a word; the daemon's log may say why")
	case r.Error != "":
		err = errors.New(r.Error)
	}
	if err != nil {
		s.Kill()
	}
	return r, err
}

// Kill returns once the successor holds nothing.
func (s *Successor) Kill() {
	s.control.Close()
	_ = s.process.Kill() // it may have exited
	<-s.exited
}

// A Predecessor is the old process, as the new one sees it.
type Predecessor struct{ control *net.UnixConn }

// Inherit returns nil if this process has no predecessor.
func Inherit() (*Predecessor, error) {
	if os.Getenv(controlVar) == "" {
		return nil, nil
	}
	if err := os.Unsetenv(controlVar); err != nil {
		return nil, err
	}
	control, err := unixConn(os.NewFile(controlFile, "handover"))
	if err != nil {
		return nil, fmt.Errorf("%s is for `ratelord restart` to set: %w", controlVar, err)
	}
	return &Predecessor{control}, nil
}

// unixConn closes the file.
func unixConn(file *os.File) (*net.UnixConn, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	unix, ok := conn.(*net.UnixConn)
	if !ok {
		conn.Close()
		return nil, errors.New("not a Unix socket")
	}
	return unix, nil
}

// Report says that this process is ready, or serves, or else why not.
func (p *Predecessor) Report(version string, failure error) {
	r := Report{PID: os.Getpid(), Version: version}
	if failure != nil {
		r.Error = failure.Error()
	}
	_ = json.NewEncoder(p.control).Encode(r) // if it has died, Receive says so, or it no longer matters
}

// Receive returns once the predecessor has let go of the ledger.
func (p *Predecessor) Receive() (Sockets, error) {
	sockets := Sockets{}
	for {
		name, file, err := receiveFrame(p.control)
		if err != nil {
			sockets.Close()
			return nil, fmt.Errorf("the daemon that is running did not hand over its sockets: %w", err)
		}
		if name == "" {
			return sockets, nil
		}
		sockets[name] = file
	}
}

// Close ends the talk.
func (p *Predecessor) Close() { p.control.Close() }
