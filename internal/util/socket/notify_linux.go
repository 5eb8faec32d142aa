package socket

import (
	"errors"
	"net"
	"sync"

	"golang.org/x/sys/unix"
)

// OnReadable calls notify once, when a read may return at once. That spares a goroutine, and its stack, for each of
// many silent connections. It may call too early, and does so where it cannot wait. notify must not block.
// stop is due, and does not wait for a call that has begun.
func OnReadable(conn net.Conn, notify func()) (stop func()) {
	p, err := sharedPoller()
	if err == nil {
		stop, err = p.add(conn, notify)
	}
	if err != nil {
		notify()
		return func() {}
	}
	return stop
}

// A poller is an epoll instance beside the runtime's. It lasts as long as the process.
type poller struct {
	fd int

	mu sync.Mutex
	// waiting is by a serial number, since a descriptor's is soon used again.
	waiting map[int32]func()
	serial  int32
}

var sharedPoller = sync.OnceValues(func() (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	p := &poller{fd: fd, waiting: map[int32]func(){}}
	go p.run()
	return p, nil
})

func (p *poller) add(conn net.Conn, notify func()) (stop func(), err error) {
	p.mu.Lock()
	p.serial++
	id := p.serial
	p.waiting[id] = notify
	p.mu.Unlock()
	err = control(conn, func(fd int) error {
		return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: id})
	})
	if err != nil {
		p.take(id)
		return nil, err
	}
	return func() {
		p.take(id)
		_ = control(conn, func(fd int) error { return unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil) }) // closing has done it
	}, nil
}

func (p *poller) take(id int32) (notify func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	notify = p.waiting[id]
	delete(p.waiting, id)
	return notify
}

func (p *poller) run() {
	events := make([]unix.EpollEvent, 64)
	for {
		n, err := unix.EpollWait(p.fd, events, -1)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			panic(err) // every other error means a wrong argument
		}
		for _, event := range events[:n] {
			if notify := p.take(event.Fd); notify != nil {
				notify()
			}
		}
	}
}
