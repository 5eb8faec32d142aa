package forecast

import "math"

const (
	bucketsPerWindow = 20
	memoryBuckets    = 3 * bucketsPerWindow

	// A wandering level adds variance with the cube of the horizon. An Outlook stops at the
	// square, which keeps risk from ever falling as the horizon grows, so the two are made to
	// agree at this horizon.
	typicalHorizonBuckets = 12
)

// models are the rival accounts of the traffic, from a fixed level to one that wanders fast.
// gain is the share of a bucket's surprise that lasts, and prior is the weight before any evidence.
var models = [...]struct{ gain, prior float64 }{{0, 8}, {0.05, 4}, {0.15, 2}, {0.3, 1}, {0.6, 1}}

// A bank runs one exponential filter for each model. It counts in seconds, not buckets, so what
// it has learnt stays valid when the window changes.
type bank struct {
	Seconds float64              `json:"seconds"` // of traffic remembered
	Level   [len(models)]float64 `json:"level"`   // units a second
	Error   [len(models)]float64 `json:"error"`   // squared prediction error a second
}

// observe learns that units were asked for in a span of seconds. size is a request's usual cost.
func (b *bank) observe(units, span, bucket, size float64) {
	if b.Seconds == 0 {
		// Nothing was predicted, so there is no error to measure: assume that of random arrivals.
		b.Seconds = span
		for i := range models {
			b.Level[i] = units / span
			b.Error[i] = units / span * size
		}
		return
	}
	b.Seconds = max(span, min(b.Seconds+span, memoryBuckets*bucket))
	mean, recent := 1/b.Seconds, 1/max(span, bucket)
	for i, m := range models {
		surprise := units - b.Level[i]*span
		b.Level[i] = max(0, b.Level[i]+surprise*max(mean, m.gain*recent))
		b.Error[i] = max(0, b.Error[i]+(surprise*surprise-b.Error[i]*span)*mean)
	}
}

// weights gives each model's probability, from how well it has predicted.
func (b *bank) weights(bucket float64) (w [len(models)]float64) {
	best := b.Error[0]
	for _, e := range b.Error {
		best = min(best, e)
	}
	evidence, total := min(b.Seconds/bucket, memoryBuckets)/2, 0.0
	for i, m := range models {
		w[i] = m.prior
		if b.Error[i] > best {
			w[i] *= math.Exp(evidence * math.Log(best/b.Error[i]))
		}
		total += w[i]
	}
	for i := range w {
		w[i] /= total
	}
	return w
}

// blend returns the rate, the variance a second around it, and the variance of the rate itself
// that comes of its wandering and of the models' disagreement.
func (b *bank) blend(bucket float64) (rate, scatter, wander float64) {
	w := b.weights(bucket)
	for i := range models {
		rate += w[i] * b.Level[i]
		scatter += w[i] * b.Error[i]
	}
	for i, m := range models {
		apart := b.Level[i] - rate
		lasting := m.gain + m.gain*m.gain*typicalHorizonBuckets/3
		wander += w[i] * (apart*apart + b.Error[i]*lasting/bucket)
	}
	return rate, scatter, wander
}
