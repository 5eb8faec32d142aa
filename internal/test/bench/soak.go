//go:build linux

package main

import (
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"syscall"
	"time"

	"github.com/ratelord/ratelord/internal/report"
)

const mostResident = 64 // MiB

func (b *bench) soakSuite() error {
	n, err := b.startNode("soak", "")
	if err != nil {
		return err
	}
	cpu, rate, err := b.cost(b.newSubject("ratelord", n.process), b.soak)
	if err != nil {
		return err
	}
	resident, peak, err := n.memory()
	if err != nil {
		return err
	}
	// The kill comes first, while the daemon has as much unfinished work as load leaves it with.
	killed, err := b.restart(n, syscall.SIGKILL, "kill -9")
	if err != nil {
		return err
	}
	stopped, err := b.restart(n, syscall.SIGTERM, "a clean stop")
	if err != nil {
		return err
	}
	n.stop(syscall.SIGTERM)
	size, err := diskUse(n.dataDir)
	if err != nil {
		return err
	}
	each := float64(size) / float64(b.soak)
	fmt.Fprintf(b.out, "%d requests at %.0f a second.\n\n", b.soak, rate)
	b.table("Figure | Measured | Target | Met", append(append([]string{
		fmt.Sprintf("CPU per request, upkeep included | %.0f µs | %s", cpu, noTarget),
		fmt.Sprintf("Resident at the end | %.0f MiB | %s", resident, residentTarget(resident)),
		fmt.Sprintf("Resident at the peak | %.0f MiB | %s", peak, noTarget),
		fmt.Sprintf("Data directory per request | %.0f B | %s", each, target("under 300 B", each < 300)),
	}, killed...), stopped...)...)
	return nil
}

func residentTarget(resident float64) string {
	return target(fmt.Sprintf("at most %d MiB", mostResident), resident <= mostResident)
}

// restart times the start after a signal, and a report at once, which must count every request of the soak.
func (b *bench) restart(n *node, signal syscall.Signal, after string) (rows []string, err error) {
	n.stop(signal)
	began := time.Now()
	if err := b.serve(n, signal.String()); err != nil {
		return nil, err
	}
	ready := time.Since(began)
	var spending report.Report
	if err := n.admin.Call(b.ctx, http.MethodGet, "/report?by=agent&since=1h", nil, &spending); err != nil {
		return nil, err
	}
	reported := time.Since(began) - ready
	var counted int64
	for _, row := range spending.Rows {
		if row.Key == "agent-0" {
			counted += row.Requests
		}
	}
	timed := func(what string, took time.Duration) string {
		return fmt.Sprintf("%s after %s | %d ms | %s", what, after, took.Milliseconds(),
			target("within 1 s", took <= time.Second))
	}
	return []string{timed("Ready", ready), timed("One-hour report", reported),
		fmt.Sprintf("Requests in that report | %d | %s", counted, target("all", counted == int64(b.soak)))}, nil
}

// diskUse counts blocks, since the ledger's open files are sparse.
func diskUse(dir string) (size int64, err error) {
	err = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	})
	return size, err
}
