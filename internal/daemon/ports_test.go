package daemon

import (
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/api"
)

func TestOnlyARunsPortMakesRoomForAnother(t *testing.T) {
	p := &agentPorts{path: filepath.Join(t.TempDir(), "ports.json"), log: slog.New(slog.DiscardHandler),
		serve: func(l net.Listener, _ string) error {
			<-t.Context().Done()
			return l.Close()
		}}
	for i := range maxPorts {
		login := fmt.Sprint("agent", i, "~~~~60")
		if i == 7 {
			login = "killed~~~run"
		}
		if err := p.listen(api.Port{Login: login}, nil); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := p.add(t.Context(), api.Port{Login: "new"}); err != nil || p.find("killed~~~run") >= 0 {
		t.Errorf("the run's port should have made room: %v", err)
	}
	if _, err := p.add(t.Context(), api.Port{Login: "newer"}); err == nil || len(p.open) != maxPorts {
		t.Errorf("%d ports are open: %v", len(p.open), err)
	}
}
