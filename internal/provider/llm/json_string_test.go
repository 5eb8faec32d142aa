package llm

import (
	"testing"

	"pgregory.net/rapid"

	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

func TestStringEndAgreesWithAStepByStepScan(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		chunk := rapid.SliceOf(rapid.SampledFrom([]byte("\\\\\\\"\"ab\n"))).Draw(t, "chunk")
		escaped := rapid.Bool().Draw(t, "escaped")
		end, endsEscaped := stringEnd(chunk, escaped)

		want := 0
		for want < len(chunk) && chunk[want] != '\n' && (escaped || chunk[want] != '"') {
			escaped = !escaped && chunk[want] == '\\'
			want++
		}
		if end != want || end == len(chunk) && endsEscaped != escaped {
			t.Fatalf("got %d and %v, want %d and %v", end, endsEscaped, want, escaped)
		}
	})
}
