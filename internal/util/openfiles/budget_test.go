package openfiles

import "testing"

func TestHeldRequestsLeaveRoomAndNoMoreThanIsNeeded(t *testing.T) {
	for limit, want := range map[int]int{leastLimit: 30, 1024: 480, 20_000: 17_440, 23_000: 20_440} {
		if got := newBudget(limit, nil).MaxHeld(); got != want {
			t.Errorf("under a limit of %d files, %d requests may be held, want %d", limit, got, want)
		}
	}
}
