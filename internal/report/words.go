package report

import (
	"fmt"
	"math"
	"strconv"
	"time"
)

// units prints an amount of quota, which is nearly always whole.
func units(f float64) string {
	if math.Abs(f) < 1e15 {
		f = math.Round(f*100) / 100
	}
	return strconv.FormatFloat(f, 'f', -1, 64)
}

func duration(seconds float64) string {
	d := time.Duration(min(seconds, 1e9) * float64(time.Second))
	switch {
	case d >= time.Minute:
		return d.Round(time.Second).String()
	case d >= time.Second:
		return d.Round(100 * time.Millisecond).String()
	case d >= time.Millisecond:
		return d.Round(time.Millisecond).String()
	}
	return d.Round(time.Microsecond).String()
}

func percentage(fraction float64) string { return fmt.Sprintf("%.1f%%", 100*fraction) }

func moment(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }

func clock(t time.Time) string { return t.Local().Format(time.TimeOnly) }
