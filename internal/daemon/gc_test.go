package daemon

import (
	"runtime"
	"runtime/metrics"
	"testing"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

func TestTheCollectorFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	PaceGC()
	await := func(what string, ok func(percent, limit uint64) bool) {
		testenv.Eventually(t, what, func() bool {
			runtime.GC()
			setting := []metrics.Sample{{Name: "/gc/gogc:percent"}, {Name: "/gc/gomemlimit:bytes"}}
			metrics.Read(setting)
			return ok(setting[0].Value.Uint64(), setting[1].Value.Uint64())
		})
	}
	held := make([]byte, 4*mostGarbage)
	await("a large heap to be collected early", func(percent, limit uint64) bool {
		return percent < 30 && limit > 5*mostGarbage-leastGarbage && limit < 8*mostGarbage
	})
	runtime.KeepAlive(held)
	await("a small heap to be collected late", func(percent, limit uint64) bool { return percent > 100 && limit < 4*mostGarbage })
}
