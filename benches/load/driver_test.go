package main

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// drive sends `body` to a server that answers with `handler`.
func drive(t *testing.T, body string, connections int, pace schedule, handler http.HandlerFunc) (*driver, error) {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	port, file := server.Listener.Addr().(*net.TCPAddr).Port, filepath.Join(t.TempDir(), "bodies")
	if err := os.WriteFile(file, []byte(body), 0o600); err != nil {
		t.Fatal(err)
	}
	source, err := newRequests(port, "/", nil, file, "")
	if err != nil {
		t.Fatal(err)
	}
	wanted := expectation{present: [][]byte{[]byte("allow")}, absent: [][]byte{[]byte("repeat")}}
	load, err := newDriver(port, connections, source, &wanted)
	if err != nil {
		t.Fatal(err)
	}
	return load, load.run(pace)
}

func TestEachRequestHasANewID(t *testing.T) {
	var seen sync.Map
	load, err := drive(t, "a@b @id", 4, schedule{time.Hour, 50, 0}, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if _, again := seen.LoadOrStore(string(body), true); !again && strings.HasPrefix(string(body), "a@b 1") {
			io.WriteString(w, "allow")
		}
	})
	if err != nil || len(load.latencies) != 50 {
		t.Fatalf("%d answers, and the error %v", len(load.latencies), err)
	}
}

func TestOneFailureEndsTheRun(t *testing.T) {
	for body, status := range map[string]int{"deny": 200, "allow, repeat": 200, "allow": 503} {
		_, err := drive(t, "x", 1, schedule{time.Hour, 1, 0}, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			io.WriteString(w, body)
		})
		if err == nil || !strings.HasSuffix(err.Error(), body) {
			t.Errorf("%d %q gave the error %v", status, body, err)
		}
	}
}

func TestAStallCountsForEveryRequestThatWasDue(t *testing.T) {
	var stall sync.Once
	load, err := drive(t, "x", 1, schedule{95 * time.Millisecond, 1000, 100}, func(w http.ResponseWriter, _ *http.Request) {
		stall.Do(func() { time.Sleep(200 * time.Millisecond) })
		io.WriteString(w, "allow")
	})
	if err != nil || len(load.latencies) != 10 || slices.Min(load.latencies) < 100*time.Millisecond {
		t.Fatalf("the latencies %v, and the error %v", load.latencies, err)
	}
}
