package event

import (
	"encoding/json"
	"testing"
)

func TestDollarsAreReadExactlyAndShownInCents(t *testing.T) {
	for written, shown := range map[string]string{
		"5": "$5.00", "$2": "$2.00", " 0.50 ": "$0.50", ".1": "$0.10", "0": "$0.00", "1.995": "$2.00",
		"0.00123": "$0.0012", "999999999.000000001": "$999999999.00",
	} {
		amount, err := ParseUSD(written)
		if err != nil || amount.String() != shown {
			t.Errorf("%q: got %v, %v, want %s", written, amount, err, shown)
		}
		for _, want := range []USD{amount, -amount} {
			var back USD
			data, _ := json.Marshal(want)
			if err := json.Unmarshal(data, &back); err != nil || back != want {
				t.Errorf("%s came back as %d, %v", data, back, err)
			}
		}
	}
	for _, written := range []string{"", "$", ".", "-1", "1,50", "1.2.3", "1e3", "NaN", "5%", "1000000000", "0.0000000001"} {
		if amount, err := ParseUSD(written); err == nil {
			t.Errorf("%q was read as %v", written, amount)
		}
	}
}
