package llm

import (
	"fmt"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestACachedPromptLastsAsLongAsItAsked(t *testing.T) {
	for asked, lasts := range map[time.Duration]time.Duration{0: 5 * time.Minute, time.Hour: time.Hour} {
		var e estimator
		now := time.Unix(1e9, 0)
		c := &call{Prompt: Prompt{Bytes: 30000, passages: []passage{{1, 10000}}, cacheFor: asked}}
		e.learnInput(c, event.Tokens{Input: 10, CacheRead: 9990}, now)
		warm, cold := e.estimate(c, now.Add(lasts-time.Second)), e.estimate(c, now.Add(lasts))
		if warm.cached != 9990 || cold.cached != 0 {
			t.Errorf("%v are cached just before %v have passed, and %v after", warm.cached, lasts, cold.cached)
		}
	}
}

func TestWhatIsLearntIsBounded(t *testing.T) {
	var e estimator
	regular := &call{agent: "regular"}
	for i := range 5 * generation {
		e.learnOutput(&call{agent: fmt.Sprint(i)}, 1)
		if i%1000 == 0 {
			e.learnOutput(regular, 7)
		}
	}
	if kept, got := len(e.outputs.young)+len(e.outputs.old), e.estimate(regular, time.Time{}).output; kept > 2*generation || got != 7 {
		t.Errorf("kept %d keys, and estimates %v for one in use", kept, got)
	}
}
