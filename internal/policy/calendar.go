package policy

import "time"

const (
	day        = 24 * time.Hour
	daysInWeek = 7
)

// calendarLengths are the longest that each unit lasts, with an hour for a change of the clocks.
var calendarLengths = map[string]time.Duration{
	"day": day + time.Hour, "week": daysInWeek*day + time.Hour, "month": maxPeriod + time.Hour,
}

// A calendar divides time into the days, weeks or months of a zone. Its unit is empty for a period of fixed length.
type calendar struct {
	unit string
	zone *time.Location
}

// next is when the next period begins. A week begins on Monday.
func (c calendar) next(now time.Time) time.Time {
	local := now.In(c.zone)
	year, month, date := local.Date()
	switch c.unit {
	case "day":
		date++
	case "week":
		date += daysInWeek - int(local.Weekday()+daysInWeek-time.Monday)%daysInWeek
	default:
		month++
		date = 1
	}
	midnight := time.Date(year, month, date, 0, 0, 0, 0, c.zone)
	const noon = 12
	if midnight.Hour() > noon { // the clocks skip midnight, so the day begins when they change
		_, midnight = midnight.ZoneBounds()
	}
	return midnight.UTC()
}
