package openai

import (
	"net/http"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/llm"
)

const planPrefix = "X-Codex-"

// plan reads the headers of a ChatGPT plan. Either of its windows may be of any length, or be missing.
func plan(h http.Header, _ time.Time) *llm.Plan {
	const longest = 366 * day
	var windows []llm.Window
	for _, name := range [...]string{"Primary", "Secondary"} {
		used, shown := llm.Number(h, planPrefix+name+"-Used-Percent")
		minutes, _ := llm.Number(h, planPrefix+name+"-Window-Minutes")
		reset := llm.Epoch(h, planPrefix+name+"-Reset-At")
		if !shown || reset.IsZero() || minutes < 1 || minutes > longest.Minutes() {
			continue
		}
		length := time.Duration(minutes) * time.Minute
		if length > time.Hour {
			length = length.Round(time.Hour) // five hours have been given as 299 minutes
		}
		windows = append(windows, llm.Window{Length: length, Used: used, Reset: reset})
	}
	if windows == nil {
		return nil
	}
	return &llm.Plan{Windows: windows}
}

var dashes = strings.NewReplacer(".", "-", "_", "-")

// eventHeader reads an error's headers, and the event codex.rate_limits, whose fields are named as the headers are.
func eventHeader(path string) string {
	if name, found := strings.CutPrefix(path, "headers."); found {
		return name
	}
	if field, found := strings.CutPrefix(path, "rate_limits."); found {
		return planPrefix + dashes.Replace(field)
	}
	return ""
}
