package daemon

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// Lift ends one back-off or all, and returns those that it ended.
func (d *Daemon) Lift(ctx context.Context, req api.LiftRequest) ([]api.BackOff, error) {
	id := strings.ToLower(strings.TrimSpace(req.ID))
	if req.All == (id != "") {
		return nil, api.Errorf(http.StatusBadRequest, "give either the id of one back-off, or all")
	}
	chosen := slices.DeleteFunc(d.governor.BackOffs(), func(b api.BackOff) bool { return !req.All && b.ID != id })
	if len(chosen) == 0 && !req.All {
		return nil, api.Errorf(http.StatusNotFound,
			"no back-off %.40q is in force; `ratelord backoffs` lists those that are", id)
	}
	for _, b := range chosen {
		if err := d.governor.Lift(b, admin.Recorder(ctx)); err != nil {
			return nil, err
		}
	}
	return chosen, nil
}
