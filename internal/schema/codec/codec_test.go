package codec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/schema/event"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

// fill gives every field a value by reflection, so a field that is added to a record but not to the codec fails.
func fill(t *rapid.T, v reflect.Value) {
	if v.Type() == reflect.TypeFor[event.Offer]() || v.Kind() == reflect.Func || rapid.IntRange(0, 5).Draw(t, "empty") == 0 {
		return
	}
	switch v.Kind() {
	case reflect.Struct:
		if v.Type() == reflect.TypeFor[time.Time]() {
			v.Set(reflect.ValueOf(time.Unix(rapid.Int64Range(-1<<35, 1<<40).Draw(t, "s"), rapid.Int64Range(0, 999_999_999).Draw(t, "ns"))))
			return
		}
		for i := range v.NumField() {
			if name := v.Type().Field(i).Name; name != "Spent" && name != "Billed" && name != "Margins" { // not stored
				fill(t, v.Field(i))
			}
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(t, v.Elem())
	case reflect.Slice:
		n := rapid.IntRange(1, 3).Draw(t, "length")
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		for i := range n {
			fill(t, v.Index(i))
		}
	case reflect.Map:
		v.Set(reflect.ValueOf(rapid.MapOfN(rapid.String(), rapid.Float64(), 1, 3).Draw(t, "map")))
	case reflect.String:
		v.SetString(string(rapid.SliceOf(rapid.Byte()).Draw(t, "text")))
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Float64:
		v.SetFloat(rapid.Float64().Draw(t, "float"))
	case reflect.Int, reflect.Int64:
		v.SetInt(rapid.Int64().Draw(t, "int"))
	default:
		v.SetUint(rapid.Uint64().Draw(t, "uint"))
	}
}

func TestEveryFieldRoundTrips(t *testing.T) {
	var decoder Decoder // shared, so that one record leaking into the next would show
	rapid.Check(t, func(t *rapid.T) {
		want := new(event.Record)
		fill(t, reflect.ValueOf(want).Elem())
		if want.Types |= event.IntentDecided; want.Intent == nil {
			want.Intent = new(event.Intent)
		}
		if u := want.Usage; u != nil && u.Refusal != 0 {
			u.Covers = max(u.Covers, event.CoversRequest)
		}
		data := Append(nil, want)
		got, err := decoder.Decode(data, want.Seq)
		if err != nil || !reflect.DeepEqual(got, want) || Types(data) != want.Types {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func TestARefusalOfAnEarlierReleaseCoversWhatItDidThen(t *testing.T) {
	model := event.Intent{Write: true, Draws: map[string]float64{"m/requests": 1, "m/tokens": 9}}
	for _, c := range []struct {
		in      event.Intent
		refusal event.Refusal
		want    event.Reach
	}{
		{event.Intent{}, 0, 0},
		{event.Intent{}, event.RefusedQuota, event.CoversPool},
		{event.Intent{}, event.RefusedPace, event.CoversOwner},
		{event.Intent{Write: true}, event.RefusedCreation, event.CoversWrites},
		{model, event.RefusedPace, event.CoversPool},
		{model, event.RefusedBilling, event.CoversRequest},
	} {
		stored := Append(nil, &event.Record{Types: event.UsageObserved, Intent: &c.in, Usage: &event.Usage{Refusal: c.refusal}})
		if got, err := new(Decoder).Decode(stored, 1); err != nil || got.Usage.Covers != c.want {
			t.Errorf("%+v: got %+v, %v", c, got.Usage, err)
		}
	}
}

func TestFloatsKeepTheirBits(t *testing.T) {
	for _, f := range []float64{math.Copysign(0, -1), math.NaN(), math.Inf(1), math.Inf(-1), 1<<53 - 1, 1 << 53, 1 << 64, -1, 0.1, 5000} {
		got, err := new(Decoder).Decode(Append(nil, &event.Record{Types: 1, Intent: &event.Intent{Cost: f}}), 1)
		if err != nil || math.Float64bits(got.Intent.Cost) != math.Float64bits(f) {
			t.Errorf("%v came back as %+v, %v", f, got, err)
		}
	}
}

func TestEmptyFieldsAndTheOfferCostNothing(t *testing.T) {
	data := Append(nil, &event.Record{Seq: 7, Types: event.IntentDecided, Intent: &event.Intent{Offer: event.Offer{HasCopy: true}}})
	if len(data) != 1 {
		t.Fatalf("an empty record is % x", data)
	}
}

func TestWhatANewerReleaseWroteIsNamedSo(t *testing.T) {
	_, unknownField := new(Decoder).Decode([]byte{1, 200, 1}, 1)
	for _, err := range []error{unknownField, CheckVersion(Version + 1)} {
		if !errors.Is(err, ErrNewer) {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	whole := Append(nil, &event.Record{Time: time.Unix(1e9, 5), Types: event.IntentDecided,
		Intent:  &event.Intent{Agent: "a", Cost: 0.5, Key: 9, Write: true, Draws: map[string]float64{"core": 30}},
		Verdict: &event.Verdict{Matched: []string{"p/r deny"}, Pools: []event.PoolState{{Limit: 5000}, {}}},
		Usage:   &event.Usage{Status: 200}, Limits: []event.Limits{{Resource: "core"}}, Notice: &event.Notice{Message: "m"}})
	for n := range len(whole) + 1 {
		f.Add(whole[:n])
	}
	f.Add(fmt.Append([]byte{1, 7}, "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		first, err := new(Decoder).Decode(data, 1)
		if err != nil {
			return
		}
		canonical := Append(nil, first)
		second, err := new(Decoder).Decode(canonical, 1)
		if err != nil || !bytes.Equal(Append(nil, second), canonical) {
			t.Fatalf("% x does not survive a second round: %v", data, err)
		}
	})
}
