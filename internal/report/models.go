package report

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/util/text"
)

// MarshalJSON adds what the pool is, for readers such as the dashboard that cannot ask its provider.
func (r Row) MarshalJSON() ([]byte, error) {
	type plain Row
	spec := pools.Describe(r.Resource)
	return json.Marshal(struct {
		plain
		Model string     `json:"model,omitempty"`
		Unit  pools.Unit `json:"unit"`
	}{plain(r), spec.Model, spec.Unit})
}

func (r Row) ofModel() bool { return pools.Describe(r.Resource).Model != "" }

// A modelRow joins the rows of one key's use of one model.
type modelRow struct {
	key, model              string
	requests, input, output Row
}

func modelRows(rows []Row) (joined []*modelRow) {
	known := map[rowID]*modelRow{}
	for _, row := range rows {
		spec := pools.Describe(row.Resource)
		model := spec.Model
		if model == "" {
			continue
		}
		m := known[rowID{row.Key, model}]
		if m == nil {
			m = &modelRow{key: row.Key, model: model}
			known[rowID{row.Key, model}], joined = m, append(joined, m)
		}
		switch spec.Unit { // any other unit only counts the same use again
		case pools.Requests:
			m.requests = row
		case pools.InputTokens:
			m.input = row
		case pools.OutputTokens:
			m.output = row
		}
	}
	return slices.DeleteFunc(joined, func(m *modelRow) bool { return m.requests.Key+m.input.Key+m.output.Key == "" })
}

func (r *Report) writeModels(w io.Writer) {
	rows := modelRows(r.Rows)
	if len(rows) == 0 {
		return
	}
	heads := []string{strings.ToUpper(r.By), "MODEL", "REQUESTS", "TOKENS IN", "TOKENS OUT", "HELD", "DENIED"}
	if slices.ContainsFunc(rows, func(m *modelRow) bool { return m.requests.shadowed() }) {
		heads = append(heads, "WOULD HOLD", "WOULD DENY")
	}
	fmt.Fprintf(w, "\n%s\n", strings.Join(heads, "\t"))
	estimated := false
	tokens := func(row Row) string {
		if row.Estimated == 0 {
			return units(row.Cost)
		}
		estimated = true
		return fmt.Sprintf("%s (~%s)", units(row.Cost), units(row.Estimated))
	}
	for _, m := range rows {
		cells := m.requests.cells()
		cells[0], cells[1], cells[3], cells[4] = text.Printable(m.key), text.Printable(m.model), tokens(m.input),
			tokens(m.output)
		fmt.Fprintln(w, strings.Join(cells[:len(heads)], "\t"))
	}
	if estimated {
		fmt.Fprintln(w, "\n~ marks the part that is an estimate, because an answer was cut short or stated no usage.")
	}
}
