package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"
)

type report struct {
	Requests   int     `json:"requests"`
	Untimed    int     `json:"untimed"`
	Seconds    float64 `json:"seconds"`
	P50Ms      float64 `json:"p50_ms"`
	P99Ms      float64 `json:"p99_ms"`
	CPUSeconds float64 `json:"cpu_seconds"`
}

func send(args []string) error {
	var headers []string
	var wanted expectation
	var pace schedule
	flags := flag.NewFlagSet("send", flag.ExitOnError)
	port := flags.Int("port", 0, "the server's port on 127.0.0.1")
	path := flags.String("path", "/", "the route")
	bodies := flags.String("bodies", "", "a file of bodies, one a line, sent in turn; @id becomes a new id")
	picks := flags.String("picks", "", "a file of lines, of which a random one replaces @pick")
	save := flags.String("save", "", "a file for the answers, one a line")
	connections := flags.Int("connections", 64, "kept-alive connections")
	flags.DurationVar(&pace.duration, "for", time.Hour, "send for no longer than this")
	flags.IntVar(&pace.count, "count", 1<<40, "send no more requests than this")
	flags.Float64Var(&pace.rate, "rate", 0, "requests a second; 0 is as fast as the answers come")
	flags.Func("header", "a header line; may repeat", func(line string) error {
		headers = append(headers, line)
		return nil
	})
	flags.Func("expect", "text that every answer must hold; may repeat", collect(&wanted.present))
	flags.Func("reject", "text that no answer may hold; may repeat", collect(&wanted.absent))
	if err := flags.Parse(args); err != nil {
		return err
	}

	source, err := newRequests(*port, *path, headers, *bodies, *picks)
	if err != nil {
		return err
	}
	if *save != "" {
		file, err := os.Create(*save)
		if err != nil {
			return err
		}
		wanted.saved = bufio.NewWriter(file)
	}
	load, err := newDriver(*port, *connections, source, &wanted)
	if err != nil {
		return err
	}
	cpuBefore, untimed := cpuTime(), 0
	// The first request on each connection is untimed: a busy server can take a second to accept
	// them all, and the benchmark is about connections that are already open.
	if pace.count > *connections {
		untimed = *connections
		pace.count -= untimed
		if err := load.run(schedule{duration: time.Hour, count: untimed}); err != nil {
			return err
		}
	}
	if err := load.run(pace); err != nil {
		return err
	}
	elapsed, cpu := time.Since(load.start), cpuTime()-cpuBefore
	if wanted.saved != nil {
		if err := wanted.saved.Flush(); err != nil {
			return err
		}
	}
	slices.Sort(load.latencies)
	percentile := func(share int) float64 {
		return load.latencies[len(load.latencies)*share/100].Seconds() * 1e3
	}
	return json.NewEncoder(os.Stdout).Encode(
		report{len(load.latencies), untimed, elapsed.Seconds(), percentile(50), percentile(99), cpu.Seconds()})
}

// An expectation tells a real success from a refusal that comes with status 200.
type expectation struct {
	present, absent [][]byte
	saved           *bufio.Writer
}

func (e *expectation) check(answer response) error {
	holds := func(text []byte) bool { return bytes.Contains(answer.body, text) }
	lacks := func(text []byte) bool { return !holds(text) }
	if !answer.ok || slices.ContainsFunc(e.present, lacks) || slices.ContainsFunc(e.absent, holds) {
		return fmt.Errorf("an answer was no success:\n%s\n\n%s", answer.head, answer.body)
	}
	if e.saved == nil {
		return nil
	}
	_, err := fmt.Fprintf(e.saved, "%s\n", answer.body)
	return err
}

func collect(texts *[][]byte) func(string) error {
	return func(text string) error {
		*texts = append(*texts, []byte(text))
		return nil
	}
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	// It fails only for a bad argument.
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
