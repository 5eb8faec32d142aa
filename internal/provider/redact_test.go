package provider_test

import (
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider"
)

func TestRedactTellsKeysFromWords(t *testing.T) {
	tail := strings.Repeat("a1B2", 8)
	for text, want := range map[string]string{
		"sk-ant-api03-" + tail:          "[redacted]",
		"key=sk-proj-" + tail + " next": "key=[redacted] next",
		"Bearer%20sk-" + tail:           "Bearer%20[redacted]",
		"key%3Dsk-" + tail:              "key%3D[redacted]",
		"bot_gsk_" + tail:               "bot_[redacted]",
		"task-runner-for-the-night":     "task-runner-for-the-night",
		"Flask-SQLAlchemy-extensions":   "Flask-SQLAlchemy-extensions",
		"sk-" + tail:                    "[redacted]",
		"sk-nightly-dependency-update":  "sk-nightly-dependency-update",
		"sk-learn":                      "sk-learn",
	} {
		if got := provider.Redact(text); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
