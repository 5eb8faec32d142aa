package daemon

import (
	"context"
	"fmt"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Reservations lists the quota that is set aside, soonest to expire first.
func (d *Daemon) Reservations() (list []api.Reservation) {
	for _, r := range d.governor.OpenReservations() {
		in := r.Intent
		list = append(list, api.Reservation{IntentID: in.ID, Agent: in.Agent, Workload: in.Workload, Owner: in.Owner,
			Left: r.Left, ExpiresAt: r.Expires.UTC()})
	}
	return list
}

// Declarer names the agent of a declared intent, or is "".
func (d *Daemon) Declarer(id string) string {
	if declared, _ := d.governor.Reservation(id); declared != nil {
		return declared.Agent
	}
	return ""
}

// Release gives back what a reservation still holds.
func (d *Daemon) Release(ctx context.Context, id string) error {
	declared, err := d.openReservation("the id", id)
	if err != nil {
		return err
	}
	if err := d.Settle(api.UsageRequest{IntentID: id, Cost: new(0.0)}); err != nil {
		return err
	}
	notice := &event.Notice{Message: fmt.Sprintf("the reservation %s of %s was released", id, declared.Agent),
		To: "release"}
	notice.Actor = admin.Recorder(ctx)
	// The ledger reports its own failures.
	_ = d.governor.Note(&event.Record{Types: event.OperatorAction, Intent: &event.Intent{Agent: declared.Agent},
		Notice: notice})
	return nil
}
