//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const mostPools = 100

func (b *bench) fleetSuite() error {
	if !b.installed("redis-server") {
		return nil
	}
	if err := b.fleetCPU(); err != nil {
		return err
	}
	var rows []string
	for _, size := range []int{1, 3, 6} {
		more, err := b.redisLoad(size)
		if err != nil {
			return err
		}
		rows = append(rows, more...)
	}
	fmt.Fprint(b.out, "Each node gets a request a second for each pool. Commands include those that scripts run.\n"+
		"The ceiling is the busy pools that would fill one core of Redis, were its cost proportional.\n\n")
	b.table("Nodes | Busy pools | Commands/s | Script calls/s | kB/s in | kB/s out | Redis CPU | Ceiling", rows...)
	return nil
}

func (b *bench) fleetCPU() error {
	first := len(b.processes)
	var subjects []*subject
	for _, setup := range []struct {
		title  string
		size   int
		shared bool
	}{
		{"a lone node", 1, false},
		{"one node with Redis", 1, true},
		{"three nodes with Redis, summed", 3, true},
		{"three lone nodes, summed", 3, false}, // shows what comes from merely splitting the load
	} {
		nodes, _, err := b.startFleet(setup.size, setup.shared)
		if err != nil {
			return err
		}
		subjects = append(subjects, b.newSubject(setup.title, nodes...))
	}
	for _, s := range subjects[1:3] {
		s.most = 1.2
	}
	if err := b.compareCPU(subjects); err != nil {
		return err
	}
	b.stopFrom(first)
	return nil
}

// startFleet gives shared nodes a Redis of their own, and returns once each has heard of all.
func (b *bench) startFleet(size int, shared bool) (members []*process, store *process, err error) {
	name, flags := "lone", []string(nil)
	if shared {
		address, err := freeAddress()
		if err != nil {
			return nil, nil, err
		}
		ip, port, _ := net.SplitHostPort(address)
		store, err = b.start("redis", address, exec.Command("redis-server", "--bind", ip, "--port", port, "--save", "",
			"--dir", b.dir, "--loglevel", "warning"))
		if err != nil {
			return nil, nil, err
		}
		name, flags = "fleet", []string{"--redis", "redis://" + address}
	}
	var nodes []*node
	for i := range size {
		n, err := b.startNode(fmt.Sprintf("%s-%d-of-%d", name, i+1, size), "", flags...)
		if err != nil {
			return nil, nil, err
		}
		nodes, members = append(nodes, n), append(members, n.process)
	}
	for _, n := range nodes {
		err := n.await(b.ctx, func() error {
			status, err := b.status(n)
			if f := status.Fleet; err == nil && shared && (f == nil || !f.Connected || len(f.Nodes) != size) {
				return errors.New("it has not joined the fleet")
			}
			return err
		})
		if err != nil {
			return nil, nil, err
		}
	}
	return members, store, nil
}

func (b *bench) redisLoad(size int) (rows []string, err error) {
	first := len(b.processes)
	nodes, store, err := b.startFleet(size, true)
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{Addr: store.address})
	defer client.Close()
	for _, pools := range []int{1, 10, mostPools} {
		s := b.newSubject("fleet", nodes...)
		s.owners = pools
		if err := b.trickle(s, 2*time.Second); err != nil {
			return nil, err
		}
		before, err := readInfo(b.ctx, client)
		if err != nil {
			return nil, err
		}
		began := time.Now()
		if err := b.trickle(s, b.span); err != nil {
			return nil, err
		}
		after, err := readInfo(b.ctx, client)
		if err != nil {
			return nil, err
		}
		seconds := time.Since(began).Seconds()
		rate := func(fields ...string) (sum float64) {
			for _, field := range fields {
				sum += (after[field] - before[field]) / seconds
			}
			return sum
		}
		cores, ceiling := rate("used_cpu_sys", "used_cpu_user"), "-"
		if pools == mostPools { // with fewer, Redis's fixed costs swamp those of the pools
			ceiling = fmt.Sprintf("%.0f pools", mostPools/cores)
		}
		rows = append(rows, fmt.Sprintf("%d | %d | %.0f | %.0f | %.0f | %.0f | %.1f%% | %s", size, pools,
			rate("total_commands_processed"), rate("cmdstat_eval", "cmdstat_evalsha"),
			rate("total_net_input_bytes")/1e3, rate("total_net_output_bytes")/1e3, 100*cores, ceiling))
	}
	b.stopFrom(first)
	return rows, nil
}

// trickle sends each node a request a second for each pool, evenly spaced.
func (b *bench) trickle(s *subject, span time.Duration) error {
	size, began := len(s.proxies), time.Now()
	gap := time.Second / time.Duration(size*s.owners)
	err := b.share(max(1, int(span/gap)), func(ctx context.Context, _, i int) error {
		time.Sleep(time.Until(began.Add(time.Duration(i) * gap)))
		return b.get(ctx, s, s.clients[i%size], i/size)
	})
	if err == nil {
		time.Sleep(time.Until(began.Add(span)))
	}
	return err
}

// readInfo gives the figures of INFO, and for each command its calls.
func readInfo(ctx context.Context, client *redis.Client) (map[string]float64, error) {
	sections, err := client.InfoMap(ctx, "all").Result()
	figures := map[string]float64{}
	for _, section := range sections {
		for name, value := range section {
			value, _, _ = strings.Cut(strings.TrimPrefix(value, "calls="), ",")
			figures[name], _ = strconv.ParseFloat(value, 64) // text counts as 0
		}
	}
	return figures, err
}
