package event

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// USD is an amount of money in billionths of a dollar, so that sums are exact. In JSON it is a number of dollars.
type USD int64

// Cent and Dollar are amounts.
const (
	Cent   USD = 1e7
	Dollar USD = 1e9
)

const usdDecimals = 9

// ParseUSD reads dollars written as 5, 0.50 or $2. Its error reads on from the name of the setting.
func ParseUSD(written string) (USD, error) {
	const mostDigits = 9 // before the point
	whole, fraction, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(written), "$"), ".")
	if digits := whole + fraction; digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, fmt.Errorf("is %.40q; write dollars in digits with no separator but a point, such as 5 or 0.50",
			written)
	}
	fraction = strings.TrimRight(fraction, "0")
	if len(strings.TrimLeft(whole, "0")) > mostDigits || len(fraction) > usdDecimals {
		return 0, errors.New("has too many digits; write at most nine on either side of the point")
	}
	amount, err := strconv.ParseInt(whole+fraction+strings.Repeat("0", usdDecimals-len(fraction)), 10, 64)
	return USD(amount), err
}

// Dollars is for showing an amount, not for adding it.
func (u USD) Dollars() float64 { return float64(u) / float64(Dollar) }

// Decimal writes the exact number of dollars, such as 0.0674.
func (u USD) Decimal() string {
	if u < 0 {
		return "-" + (-u).Decimal()
	}
	exact := fmt.Sprintf("%d.%09d", u/Dollar, u%Dollar)
	return strings.TrimSuffix(strings.TrimRight(exact, "0"), ".")
}

// String rounds to cents, as in $0.40. Less than a cent keeps two digits, so that nothing but 0 looks free.
func (u USD) String() string {
	if u < 0 {
		return "-" + (-u).String()
	}
	if u > 0 && u < Cent {
		step := USD(1)
		for u/step >= 100 {
			step *= 10
		}
		return "$" + ((u + step/2) / step * step).Decimal()
	}
	cents := (u + Cent/2) / Cent
	return fmt.Sprintf("$%d.%02d", cents/100, cents%100)
}

// MarshalJSON writes the exact number of dollars.
func (u USD) MarshalJSON() ([]byte, error) { return []byte(u.Decimal()), nil }

// UnmarshalJSON reads a number of dollars.
func (u *USD) UnmarshalJSON(data []byte) error {
	digits, negative := strings.CutPrefix(string(data), "-")
	amount, err := ParseUSD(digits)
	if err != nil { // another program may have written it with an exponent, or more decimals
		dollars, floatErr := strconv.ParseFloat(digits, 64)
		if floatErr != nil || dollars >= float64(math.MaxInt64/Dollar) {
			return fmt.Errorf("an amount of money %w", err)
		}
		amount = USD(math.Round(dollars * float64(Dollar)))
	}
	if negative {
		amount = -amount
	}
	*u = amount
	return nil
}
