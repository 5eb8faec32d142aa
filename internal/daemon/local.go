package daemon

import (
	"context"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// LocalRoutes gives, by pattern, the routes that only the Unix socket serves: those that `run` and `env` need.
// It is called once, and opens again the ports that they asked for earlier.
func (d *Daemon) LocalRoutes() map[string]http.Handler {
	ports := &agentPorts{path: filepath.Join(d.config.DataDir, "ports.json"), serve: d.proxy.ServeAs, log: d.log}
	d.ports = ports
	addPort := refusePort
	if !d.config.guarded() {
		ports.restore(d.inherited)
		addPort = ports.add
	}
	return map[string]http.Handler{
		"GET /settings": http.HandlerFunc(d.serveSettings),
		"POST /ports":   admin.WithBody(addPort),
		"DELETE /ports": admin.WithBody(ports.remove),
		"POST /poll": admin.WithBody(func(ctx context.Context, none struct{}) (struct{}, error) {
			d.directory.Refresh(ctx)
			return none, nil
		}),
	}
}

func refusePort(context.Context, api.Port) (api.Port, error) {
	return api.Port{}, api.Errorf(http.StatusConflict, "this daemon has --passwords or --require-access, and a port "+
		"that needs none would be open to every user of the machine")
}

func (d *Daemon) serveSettings(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(api.Settings{ // the caller may have left
		Variables: d.config.Settings, UID: os.Getuid(), StartedByRun: os.Getenv(api.StartedByRunVar) != "",
		Supervised: supervised(),
	})
}
