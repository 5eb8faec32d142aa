package statusview

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	topSpenders = 3
	topNotices  = 3
	widest      = 110 // longer bars say no more
)

// SGR parameters.
const (
	plain, bold, dim = "", "1", "2"
	red              = "31"
	green            = "32"
	yellow           = "33"
	cyan             = "36"
)

// A Screen is the room for the live view.
type Screen struct {
	Width, Height int
	Color         bool
}

type piece struct{ style, text string }

// Lines draws one frame. While the daemon does not answer, trouble says why and s is its last status, or nil.
func (sc Screen) Lines(s *api.Status, trouble error) []string {
	sc.Width = min(sc.Width, widest)
	var lines []string
	if trouble != nil {
		lines = sc.wrap(red, "", text.Printable(trouble.Error())+". Trying again every second.")
		if s == nil {
			return lines[:min(len(lines), sc.Height)]
		}
		lines = append(lines, sc.line(piece{red, "Last seen at " + s.Time.Local().Format(time.TimeOnly) + ":"}), "")
		sc.Color = false // old figures must not look live
	}
	lines = append(lines, sc.heading(s)...)
	pools := byConcern(s.Pools)
	for i := range pools {
		block := sc.pool(s, &pools[i])
		if i > 0 && len(lines)+len(block) >= sc.Height {
			lines = append(lines, sc.line(piece{dim, fmt.Sprintf("and %d more: see `ratelord status`", len(pools)-i)}))
			break
		}
		lines = append(lines, block...)
	}
	return lines[:min(len(lines), sc.Height)]
}

func (sc Screen) heading(s *api.Status) []string {
	where := "  " + s.Time.Local().Format(time.TimeOnly) + "  proxy " + text.Reachable(s.Listen)
	if s.Fleet != nil {
		where += fmt.Sprintf("  nodes %d", len(s.Fleet.Nodes))
	}
	lines := []string{sc.line(piece{bold, "ratelord "}, piece{statusColor(s.Status), s.Status},
		piece{dim, where + "  Ctrl-C quits"})}
	for i, notice := range notices(s) {
		if i == topNotices {
			lines = append(lines, sc.line(piece{yellow, "! and more: see `ratelord status`"}))
			break
		}
		lines = append(lines, sc.wrap(yellow, "! ", notice)...)
	}
	for i, line := range news(s) {
		if i == 2*topNotices {
			lines = append(lines, sc.line(piece{plain, "and more: see `ratelord status`"}))
			break
		}
		lines = append(lines, sc.wrap(plain, "", line)...)
	}
	for _, s := range sections(s) {
		lines = append(lines, sc.section(s, topNotices)...)
	}
	lines = append(lines, "")
	if len(s.Pools) == 0 {
		for _, line := range noPools {
			lines = append(lines, sc.line(piece{plain, line}))
		}
	}
	return lines
}

func (sc Screen) pool(s *api.Status, p *api.Pool) []string {
	color := statusColor(p.Status)
	label := "  " + state(p)
	if p.Held > 0 {
		label += fmt.Sprintf(", %d held", p.Held)
	}
	name := shorten(text.Printable(p.Resource+" of "+p.Owner), max(8, sc.Width-columns(label)))
	lines := []string{sc.line(piece{bold, name}, piece{color, label})}
	if p.Limit == 0 {
		return append(lines, sc.line(piece{dim, " quota: " + quota(p)}), "")
	}
	lines = append(lines,
		sc.bar("left", p.Remaining/p.Limit, color, quota(p), fmt.Sprintf("%.2f/s", p.Forecast.BurnRate)))

	// The two times share a scale: a pool is safe while its first bar is the longer.
	if reset, open := toReset(s, p); p.Refills {
		lines = append(lines, sc.bar("full in", reset/max(p.WindowSeconds, 1), dim, span(reset), refill(p)))
	} else if open {
		lasts, dryColor, scale := math.Inf(1), green, max(p.WindowSeconds, reset, 1)
		if p.Forecast.P50 != nil {
			lasts = *p.Forecast.P50
		}
		if lasts < reset {
			dryColor = red
		} else if p99 := p.Forecast.P99; p99 != nil && *p99 < reset {
			dryColor = yellow
		}
		lines = append(lines,
			sc.bar("dry in", lasts/scale, dryColor, spanOrNever(p.Forecast.P50), "P99 "+spanOrNever(p.Forecast.P99)),
			sc.bar("reset in", reset/scale, dim, span(reset), "risk "+percent(p.Forecast.PExhaustion)))
	}
	top := spenders(p)
	for _, agent := range top[:min(len(top), topSpenders)] {
		note := fmt.Sprintf("%.2f/s", agent.Forecast.BurnRate)
		if agent.Held > 0 {
			note = fmt.Sprintf("%d held", agent.Held)
		}
		lines = append(lines,
			sc.bar("· "+agent.ID, agent.Used/p.Limit, cyan, fmt.Sprintf("%.0f used", agent.Used), note))
	}
	return append(lines, "")
}

// bar gives up its note, and then the bar itself, as the screen narrows.
func (sc Screen) bar(name string, fraction float64, color, value, note string) string {
	const valueWidth, noteWidth, shortestBar = 12, 12, 4
	nameWidth := max(8, min(20, sc.Width/4))
	length := sc.Width - (nameWidth + 2) - valueWidth
	if length >= 2*noteWidth {
		length -= noteWidth
	} else {
		note = ""
	}
	label := piece{plain, " " + fit(name, nameWidth) + " "}
	if length < shortestBar {
		return sc.line(label, piece{color, value})
	}
	filled := int(math.Ceil(max(0, min(1, fraction)) * float64(length)))
	return sc.line(label, piece{color, strings.Repeat("━", filled)}, piece{dim, strings.Repeat("┈", length-filled)},
		piece{plain, fmt.Sprintf("%*s", valueWidth, value)}, piece{dim, "  " + note})
}

// line joins pieces, and cuts them at the screen's edge.
func (sc Screen) line(pieces ...piece) string {
	var b strings.Builder
	room := sc.Width
	for _, p := range pieces {
		shown := clip(p.text, room)
		room -= columns(shown)
		if sc.Color && p.style != plain {
			shown = "\x1b[" + p.style + "m" + shown + "\x1b[0m"
		}
		b.WriteString(shown)
	}
	return strings.TrimRight(b.String(), " ")
}

// wrap begins a sentence with a mark, and indents the rest of it. A word that is too long for a line is broken.
func (sc Screen) wrap(style, mark, sentence string) (lines []string) {
	line, empty := mark, true
	flush := func() {
		lines = append(lines, sc.line(piece{style, strings.TrimRight(line, " ")}))
		line, empty = strings.Repeat(" ", len(mark)+2), true
	}
	for word := range strings.FieldsSeq(sentence) {
		if !empty && columns(line+word) > sc.Width {
			flush()
		}
		for _, r := range word {
			if !empty && columns(line)+runeColumns(r) > sc.Width {
				flush()
			}
			line, empty = line+string(r), false
		}
		line += " "
	}
	flush()
	return lines
}

func statusColor(status string) string {
	switch status {
	case api.OK:
		return green
	case api.Warning:
		return yellow
	}
	return red
}
