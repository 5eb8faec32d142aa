package policy

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // containers and Windows have no zone files

	"gopkg.in/yaml.v3"
)

const minutesPerDay = 24 * 60

// businessHours runs from one minute of the day up to another. If to is the lesser, it ends on the next day.
type businessHours struct {
	zone     *time.Location
	days     [7]bool
	from, to int
}

var defaultHours = businessHours{zone: time.UTC, days: [7]bool{1: true, true, true, true, true}, from: 9 * 60,
	to: 17 * 60}

func (h *businessHours) include(t time.Time) bool {
	t = t.In(h.zone)
	hour, minute, _ := t.Clock()
	now, day := hour*60+minute, t.Weekday()
	if h.from < h.to {
		return h.days[day] && h.from <= now && now < h.to
	}
	return h.days[day] && now >= h.from || h.days[(day+6)%7] && now < h.to
}

func (h businessHours) MarshalJSON() ([]byte, error) {
	var days []string
	for day, open := range h.days {
		if open {
			days = append(days, time.Weekday(day).String()[:3])
		}
	}
	clock := func(minutes int) string { return fmt.Sprintf("%02d:%02d", minutes/60, minutes%60) }
	return json.Marshal(map[string]any{"zone": h.zone.String(), "days": days, "from": clock(h.from), "to": clock(h.to)})
}

func (r *reader) businessHours(node *yaml.Node) businessHours {
	h := defaultHours
	entry := r.mapping(node, "business_hours", "zone", "days", "from", "to")
	h.zone = r.zone(entry.get("zone"), h.zone)
	if days := entry.get("days"); days.present() {
		h.days = r.days(days)
	}
	h.from = r.clock(entry.get("from"), h.from) % minutesPerDay
	h.to = r.clock(entry.get("to"), h.to)
	if h.from == h.to {
		r.errorf(node, "business_hours begin and end at the same time; for the whole day write "+
			"from: 00:00 and to: 24:00")
	}
	return h
}

func (r *reader) zone(f field, fallback *time.Location) *time.Location {
	name, ok := r.scalar(f)
	if !ok {
		return fallback
	}
	if strings.EqualFold(name, "UTC") {
		return time.UTC
	}
	zone, err := time.LoadLocation(name)
	if err != nil || zone == time.Local { // Local would give one file different meanings on different machines
		r.errorf(f.node, "unknown zone %s; write an IANA name with its capitals, such as Europe/Berlin, or UTC",
			quote(name))
		return fallback
	}
	return zone
}

func (r *reader) days(f field) (days [7]bool) {
	for _, item := range r.oneOrMore(f) {
		written, ok := r.scalar(item)
		if !ok {
			continue
		}
		for span := range strings.SplitSeq(strings.ReplaceAll(written, "–", "-"), ",") {
			from, to, isRange := strings.Cut(span, "-")
			if !isRange {
				to = from
			}
			first, last := weekday(from), weekday(to)
			if first < 0 || last < 0 {
				r.errorf(item.node, "%s is not a day or a range of days; write Mon-Fri or [Mon, Wed, Sat]", quote(span))
				continue
			}
			for day := first; day != last; day = (day + 1) % 7 {
				days[day] = true
			}
			days[last] = true
		}
	}
	return days
}

// weekday reads three or more letters of a day's English name; -1 if they are none.
func weekday(name string) time.Weekday {
	name = strings.ToLower(strings.TrimSpace(name))
	for day := range time.Weekday(7) {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(day.String()), name) {
			return day
		}
	}
	return -1
}

func (r *reader) clock(f field, fallback int) int {
	written, ok := r.scalar(f)
	if !ok {
		return fallback
	}
	if written == "24:00" {
		return minutesPerDay
	}
	for _, layout := range []string{"15:04", "15:04:00", "3:04PM", "3PM"} {
		if t, err := time.Parse(layout, strings.ToUpper(strings.ReplaceAll(written, " ", ""))); err == nil {
			return t.Hour()*60 + t.Minute()
		}
	}
	r.errorf(f.node, "%s is %s; write a time of day such as 09:00 or 17:30", f.key, quote(written))
	return fallback
}
