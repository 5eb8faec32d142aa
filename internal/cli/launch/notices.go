package launch

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
)

const (
	// GitHub Actions shows ten notices of a step.
	maxNotices = 10
	// noticeableInLog is the shortest hold that a log is told of. Nobody is watching, so it is longer than a
	// terminal's.
	noticeableInLog = 2 * time.Second
	// lastLookTimeout is the most that looking for a refused tunnel adds to a run.
	lastLookTimeout = time.Second
)

// A noticeLog tells a job's log why the job stands still, or could not connect. It tells of each cause once.
type noticeLog struct {
	out     io.Writer
	actions bool
	told    map[string]bool
}

// narrateToLog is narrate for anything but a terminal.
func narrateToLog(ctx context.Context, n *narrator, out io.Writer) (finish func()) {
	log := &noticeLog{out: out, actions: os.Getenv("GITHUB_ACTIONS") == "true", told: map[string]bool{}}
	stop := n.follow(ctx, func() { log.tell(n, time.Now()) })
	return func() {
		stop()
		if !n.guarded {
			return
		}
		// A refused tunnel usually ends its command at once.
		ctx, cancel := context.WithTimeout(ctx, lastLookTimeout)
		defer cancel()
		if n.catchUp(ctx) == nil {
			log.tell(n, time.Now())
		}
	}
}

func (l *noticeLog) tell(n *narrator, now time.Time) {
	for _, e := range n.holding {
		left := e.ExpectedTurn.Sub(now)
		if e.Shadow || now.Sub(e.Time)+max(0, left) < noticeableInLog {
			continue
		}
		l.once("notice", e.Resource+e.Reason+e.Rule, holdLine(e, now))
	}
	for _, message := range n.takeDenials() {
		l.once("warning", message, message)
	}
}

// once writes a line, which must be printable. level is the kind of annotation under GitHub Actions.
func (l *noticeLog) once(level, cause, line string) {
	if l.told[cause] || len(l.told) >= maxNotices {
		return
	}
	l.told[cause] = true
	if l.actions {
		fmt.Fprintf(l.out, "::%s title=ratelord::%s\n", level, strings.ReplaceAll(line, "%", "%25"))
	} else {
		say(l.out, "%s", line)
	}
}
