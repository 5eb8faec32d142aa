package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/ratelord/ratelord/internal/daemon/handover"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

const (
	maxPorts = 256
	maxLogin = 1024
)

// agentPorts are loopback ports of the proxy that each stand for a login. They outlast the daemon, since their
// addresses are in running programs and in settings files.
type agentPorts struct {
	path  string
	serve func(net.Listener, string) error
	log   *slog.Logger

	mu sync.Mutex
	// open has the oldest first.
	open []agentPort
}

type agentPort struct {
	api.Port
	listener net.Listener
}

// restore opens the ports that were open before. One that cannot be had is no reason not to start.
func (p *agentPorts) restore(inherited handover.Sockets) {
	var saved []api.Port
	data, err := os.ReadFile(p.path)
	if err == nil {
		err = json.Unmarshal(data, &saved)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		p.log.Warn("the agents' own ports are lost; repeat `ratelord env --own-port`", "file", p.path, "error", err)
	}
	for _, port := range saved[:min(len(saved), maxPorts)] {
		if err := p.listen(port, inherited); err != nil {
			p.log.Warn("an agent's own port is lost; repeat `ratelord env --own-port`", "error", err)
		}
	}
}

func (p *agentPorts) listen(port api.Port, inherited handover.Sockets) error {
	_, number, _ := net.SplitHostPort(port.Listen)
	l, err := inherited.Listen(agentPortName + port.Listen)
	if l == nil {
		l, err = net.Listen("tcp", net.JoinHostPort("127.0.0.1", cmp.Or(number, "0")))
	}
	if err != nil {
		return err
	}
	port.Listen = l.Addr().String()
	p.open = append(p.open, agentPort{port, l})
	go func() { _ = p.serve(l, port.Login) }() // until the port is closed, or the proxy
	return nil
}

// add returns the port of a login, which it opens if there is none.
func (p *agentPorts) add(_ context.Context, want api.Port) (api.Port, error) {
	if len(want.Login) > maxLogin {
		return want, badRequest("login is longer than %d bytes", maxLogin)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := p.find(want.Login); i >= 0 {
		return p.open[i].Port, nil
	}
	if len(p.open) >= maxPorts {
		// A run closes its own port, unless it is killed.
		i := slices.IndexFunc(p.open, func(o agentPort) bool { return strings.Split(o.Login+"~~~", "~")[3] != "" })
		if i < 0 {
			return want, api.Errorf(http.StatusConflict,
				"%d ports are open already; stop the daemon and delete %s to close them", maxPorts, p.path)
		}
		p.close(i)
	}
	if err := p.listen(api.Port{Login: want.Login}, nil); err != nil {
		return want, err
	}
	p.save()
	return p.open[len(p.open)-1].Port, nil
}

func (p *agentPorts) remove(_ context.Context, port api.Port) (api.Port, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := p.find(port.Login); i >= 0 {
		p.close(i)
		p.save()
	}
	return port, nil
}

func (p *agentPorts) find(login string) int {
	return slices.IndexFunc(p.open, func(o agentPort) bool { return o.Login == login })
}

func (p *agentPorts) close(i int) {
	p.open[i].listener.Close()
	p.open = slices.Delete(p.open, i, i+1)
}

// handOver adds the ports to a successor's sockets, and closes them here.
func (p *agentPorts) handOver(sockets handover.Sockets) {
	p.mu.Lock()
	for _, port := range p.open {
		_ = sockets.Add(agentPortName+port.Listen, port.listener) // without it, the successor opens the port anew
	}
	p.mu.Unlock()
	p.closeAll()
}

// closeAll leaves the file as it is, for the next daemon.
func (p *agentPorts) closeAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, port := range p.open {
		port.listener.Close()
	}
}

func (p *agentPorts) save() {
	data, err := json.Marshal(p.open)
	if err == nil {
		err = atomicfile.Write(p.path, data, 0o600)
	}
	if err != nil {
		p.log.Warn("the agents' own ports will not outlast a restart", "error", err)
	}
}
