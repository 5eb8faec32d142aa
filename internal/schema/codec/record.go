// Package codec is the binary form of an event record.
//
// A record is its types, then each field that is not empty as a tag and a value, in the order of this file.
// The same functions write and read, so the two cannot disagree. To add a field, add one line with a tag that
// has never been used: older records simply lack it. Any other change needs a new Version.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Version is the format version that everything stored begins with.
const Version = 1

// ErrNewer marks data that only a later release can read.
var ErrNewer = errors.New("written by a newer ratelord")

var errMalformed = errors.New("malformed record")

// CheckVersion accepts the format versions that this release reads.
func CheckVersion(version byte) error {
	switch {
	case version > Version:
		return fmt.Errorf("%w (format %d, and this one reads up to %d)", ErrNewer, version, Version)
	case version == 0:
		return errors.New("no format version")
	}
	return nil
}

// Append adds a record to dst, without its Seq, its intent's Offer and its usage's Spent.
func Append(dst []byte, r *event.Record) []byte {
	c := coder{data: binary.AppendUvarint(dst, uint64(r.Types))}
	c.record(r, nil)
	return c.data
}

// Types returns an encoded record's types without decoding the rest.
func Types(data []byte) event.Type {
	types, _ := binary.Uvarint(data)
	return event.Type(types)
}

// A Decoder holds the parts of one record. Each Decode overwrites the last one's record, but not its strings.
type Decoder struct {
	record  event.Record
	intent  event.Intent
	verdict event.Verdict
	usage   event.Usage
	pools   [1]event.PoolState
	limits  [1]event.Limits
}

// Decode reads what Append wrote. Times come back in the local zone, and empty lists as nil.
func (d *Decoder) Decode(data []byte, seq uint64) (*event.Record, error) {
	*d = Decoder{}
	c := coder{reading: true, data: data, source: string(data)}
	types := c.uvarint()
	d.record = event.Record{Seq: seq, Types: event.Type(types), Intent: &d.intent}
	c.record(&d.record, d)
	switch {
	case c.failed || types == 0 || types > math.MaxUint32:
		return nil, errMalformed
	case c.at < len(data):
		return nil, fmt.Errorf("%w, or one %w (unknown field %d)", errMalformed, ErrNewer, data[c.at])
	}
	if u := d.record.Usage; u != nil && u.Refusal != 0 && u.Covers == 0 {
		u.Covers = impliedReach(&d.intent, u.Refusal)
	}
	return &d.record, nil
}

// impliedReach is what a refusal covered in the releases that did not store that.
func impliedReach(in *event.Intent, refusal event.Refusal) event.Reach {
	switch {
	case refusal == event.RefusedBilling:
		return event.CoversRequest
	case refusal == event.RefusedQuota || len(in.Draws) > 0:
		return event.CoversPool
	case refusal == event.RefusedCreation && in.Write:
		return event.CoversWrites
	}
	return event.CoversOwner
}

// record takes the parts that it reads from spare. The highest tag in use is 125.
func (c *coder) record(r *event.Record, spare *Decoder) {
	c.time(1, &r.Time)
	c.intent(r.Intent)
	if c.has(2, r.Verdict != nil) {
		if c.reading {
			r.Verdict = &spare.verdict
		}
		c.verdict(r.Verdict, spare)
	}
	if c.has(3, r.Usage != nil) {
		if c.reading {
			r.Usage = &spare.usage
		}
		c.usage(r.Usage)
	}
	for i := 0; c.has(4, i < len(r.Limits)); i++ {
		if c.reading {
			r.Limits = grow(r.Limits, spare.limits[:])
		}
		c.limits(&r.Limits[i])
	}
	if c.has(5, r.Pool != nil) {
		if c.reading {
			r.Pool = new(event.PoolState)
		}
		c.pool(r.Pool)
	}
	if c.has(6, r.Notice != nil) {
		if c.reading {
			r.Notice = new(event.Notice)
		}
		c.notice(r.Notice)
	}
}

// grow adds an empty element. The first needs no allocation.
func grow[T any](list, first []T) []T {
	if list == nil {
		return first
	}
	return append(list, *new(T))
}

func (c *coder) intent(in *event.Intent) {
	// What repeats from one request to the next comes first, so that it compresses as one run.
	c.text(7, &in.Agent)
	c.text(8, &in.Run)
	c.text(9, &in.Identity)
	c.text(10, &in.Owner)
	c.text(11, &in.Resource)
	integer(c, 12, &in.Urgency)
	c.float(13, &in.Cost)
	integer(c, 14, &in.MaxWait)
	c.text(15, &in.Method)
	c.text(16, &in.Workload)
	c.text(17, &in.Route)
	c.text(18, &in.Scope)
	c.text(19, &in.Path)
	integer(c, 20, &in.Key)
	c.text(21, &in.ID)
	c.flag(22, &in.Write)
	c.flag(23, &in.Creates)
	c.flag(24, &in.LikelyFree)
	c.flag(25, &in.Shared)
	c.flag(26, &in.Own)
	c.text(27, &in.Reservation)
	c.text(28, &in.SwitchedFrom)
	c.flag(29, &in.Declared)
	c.amounts(30, &in.Draws)
	integer(c, 31, &in.Lifetime)
	c.flag(75, &in.DefaultWait)
	c.flag(80, &in.Extra)
	integer(c, 81, &in.PageSize)
	c.float(83, &in.Adjustment)
	c.texts(110, &in.Groups)
	integer(c, 111, &in.Resent)
	integer(c, 112, &in.Waited)
	integer(c, 113, &in.Delay)
	if c.has(87, in.Model != nil) {
		if c.reading {
			in.Model = new(event.ModelCall)
		}
		c.modelCall(in.Model)
	}
}

func (c *coder) verdict(v *event.Verdict, spare *Decoder) {
	c.text(32, &v.Decision)
	c.text(33, &v.Reason)
	c.text(34, &v.Rule)
	c.texts(35, &v.Matched)
	c.text(36, &v.Remedy)
	c.text(76, &v.Why)
	c.text(84, &v.Advice)
	integer(c, 37, &v.Wait)
	integer(c, 38, &v.Retry)
	c.time(39, &v.RetryAt)
	c.text(40, &v.Switch)
	c.flag(41, &v.Stale)
	c.flag(42, &v.Shadow)
	c.float(43, &v.Risk)
	c.float(117, &v.AddedRisk)
	c.text(118, &v.Class)
	c.texts(119, &v.Shadowed)
	for i := 0; c.has(44, i < len(v.Pools)); i++ {
		if c.reading {
			v.Pools = grow(v.Pools, spare.pools[:])
		}
		c.pool(&v.Pools[i])
	}
}

func (c *coder) pool(p *event.PoolState) {
	c.text(45, &p.Resource)
	c.float(46, &p.Limit)
	c.time(47, &p.Reset)
	c.float(48, &p.Remaining)
	c.float(49, &p.Committed)
	c.float(50, &p.Forecast.BurnRate)
	c.float(51, &p.Forecast.BurnStdDev)
	c.float(52, &p.Forecast.P50)
	c.float(53, &p.Forecast.P90)
	c.float(54, &p.Forecast.P99)
	c.float(55, &p.Forecast.PExhaustion)
}

func (c *coder) usage(u *event.Usage) {
	integer(c, 56, &u.Outcome)
	integer(c, 57, &u.Status)
	c.float(58, &u.Cost)
	c.float(59, &u.Ceiling)
	c.float(60, &u.Saved)
	c.text(61, &u.Cache)
	c.time(62, &u.Date)
	integer(c, 63, &u.Elapsed)
	integer(c, 64, &u.Refusal)
	integer(c, 65, &u.RetryAfter)
	c.flag(66, &u.Heavy)
	c.flag(77, &u.Estimated)
	c.text(82, &u.Error)
	integer(c, 85, &u.Covers)
	c.text(86, &u.CoveredPool)
	c.text(114, &u.CoveredGroup)
	c.flag(115, &u.Resend)
	c.flag(116, &u.MayProbe)
	if c.has(88, u.Model != nil) {
		if c.reading {
			u.Model = new(event.ModelUse)
		}
		c.modelUse(u.Model)
	}
	integer(c, 89, &u.Price.USD)
	integer(c, 90, &u.Price.CacheSaved)
	c.flag(91, &u.Price.Guessed)
}

func (c *coder) modelCall(m *event.ModelCall) {
	c.text(92, &m.Provider)
	c.text(93, &m.Name)
	c.flag(94, &m.Subscription)
	c.text(95, &m.Session)
	c.text(96, &m.Subagent)
	if c.has(97, m.Likely != event.ModelUse{}) {
		c.modelUse(&m.Likely)
	}
	if c.has(98, m.Most != event.ModelUse{}) {
		c.modelUse(&m.Most)
	}
	integer(c, 99, &m.Bound)
	integer(c, 121, &m.RunCap)
}

func (c *coder) modelUse(u *event.ModelUse) {
	c.text(100, &u.Model)
	c.text(101, &u.Tier)
	c.text(102, &u.Region)
	integer(c, 103, &u.Input)
	integer(c, 104, &u.CacheRead)
	integer(c, 105, &u.CacheWrite)
	integer(c, 106, &u.CacheWrite1h)
	integer(c, 107, &u.Output)
	integer(c, 108, &u.Reasoning)
	integer(c, 109, &u.WebSearches)
	c.flag(120, &u.Metered)
}

func (c *coder) limits(l *event.Limits) {
	c.text(67, &l.Resource)
	c.float(68, &l.Limit)
	c.time(69, &l.Reset)
	c.float(70, &l.Remaining)
	integer(c, 78, &l.Period)
	c.float(79, &l.Rounding)
	c.flag(122, &l.Exact)
	integer(c, 123, &l.Length)
	integer(c, 124, &l.Stall)
	c.float(125, &l.Burst)
}

func (c *coder) notice(n *event.Notice) {
	c.text(71, &n.Message)
	c.text(72, &n.From)
	c.text(73, &n.To)
	c.float(74, &n.Amount)
	c.text(121, &n.Actor)
}
