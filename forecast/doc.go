// Package forecast predicts demand on a quota, and from it when the quota runs out.
//
// A [Demand] learns from what one spender asks for. Its [Outlook] is a probability
// distribution of what that spender will ask for next. Outlooks add up, and
// [Outlook.Project] sets the sum against what is left in a pool.
//
// The package is arithmetic alone: it has no clock and does no I/O. Horizons and results are in
// seconds. Every time constant is a fraction of the pool's window, which may change between calls.
package forecast
