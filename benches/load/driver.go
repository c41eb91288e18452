package main

import (
	"errors"
	"fmt"
	"syscall"
	"time"
	"unsafe"
)

const (
	answerTimeout  = 60 * time.Second
	maxAnswerBytes = 64 << 10
	clockMonotonic = 1
	timerEvent     = -1
	edgeTriggered  = 1 << 31
)

type schedule struct {
	duration time.Duration
	count    int
	rate     float64
}

type connection struct {
	fd       int
	received []byte
	due      time.Duration
}

// A driver is one epoll loop. The generator shares its cores with the server, so it makes one
// write and one read for a request, and keeps Go's scheduler and its threads out of the way.
type driver struct {
	epoll, timer int
	connections  []*connection
	idle         chan *connection
	requests     *requests
	wanted       *expectation
	start        time.Time
	posted       int
	latencies    []time.Duration
}

func newDriver(port, connections int, source *requests, wanted *expectation) (*driver, error) {
	epoll, err := syscall.EpollCreate1(0)
	if err != nil {
		return nil, err
	}
	timer, _, errno := syscall.RawSyscall(syscall.SYS_TIMERFD_CREATE, clockMonotonic, 0, 0)
	if errno != 0 {
		return nil, errno
	}
	d := &driver{epoll: epoll, timer: int(timer), requests: source, wanted: wanted}
	d.idle = make(chan *connection, connections)
	d.latencies = make([]time.Duration, 0, 1<<20)
	err = d.watch(d.timer, timerEvent, syscall.EPOLLIN|edgeTriggered)
	for err == nil && len(d.connections) < connections {
		err = d.connect(port)
	}
	return d, err
}

// With a rate the loop is open: latency counts from when a request was due, even if no
// connection was free then. Otherwise a stall would hold back the requests that reveal it.
func (d *driver) run(pace schedule) error {
	events := make([]syscall.EpollEvent, len(d.connections)+1)
	d.start, d.latencies = time.Now(), d.latencies[:0]
	var armed, lastAnswer time.Duration
	for sent, over := 0, false; ; {
		for !over && len(d.idle) > 0 {
			now := time.Since(d.start)
			due := now
			if pace.rate > 0 {
				due = time.Duration(float64(sent) / pace.rate * float64(time.Second))
			}
			if over = sent > 0 && (due >= pace.duration || sent >= pace.count); over {
				break
			}
			if due > now {
				if due != armed {
					d.wakeAfter(due - now)
					armed = due
				}
				break
			}
			if err := d.post(<-d.idle, due); err != nil {
				return err
			}
			sent++
		}
		if over && len(d.latencies) == sent {
			return nil
		}
		if time.Since(d.start)-lastAnswer > answerTimeout {
			return fmt.Errorf("no answer came for %v", answerTimeout)
		}
		for _, event := range d.wait(events) {
			if event.Fd == timerEvent {
				continue
			}
			if err := d.receive(d.connections[event.Fd]); err != nil {
				return err
			}
			lastAnswer = time.Since(d.start)
		}
	}
}

func (d *driver) connect(port int) error {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	c := &connection{fd: fd, received: make([]byte, 0, maxAnswerBytes)}
	d.connections = append(d.connections, c)
	d.idle <- c
	return errors.Join(
		syscall.Connect(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}),
		syscall.SetsockoptInt(fd, syscall.IPPROTO_TCP, syscall.TCP_NODELAY, 1),
		d.watch(fd, len(d.connections)-1, syscall.EPOLLIN))
}

func (d *driver) watch(fd, tag int, events uint32) error {
	return syscall.EpollCtl(d.epoll, syscall.EPOLL_CTL_ADD, fd, &syscall.EpollEvent{Events: events, Fd: int32(tag)})
}

// An interrupted wait has no events, like one that timed out.
func (d *driver) wait(events []syscall.EpollEvent) []syscall.EpollEvent {
	const timeoutMs = 1000
	ready, _, errno := syscall.RawSyscall6(syscall.SYS_EPOLL_PWAIT, uintptr(d.epoll),
		uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), timeoutMs, 0, 0)
	if errno != 0 {
		return nil
	}
	return events[:ready]
}

// epoll's own timeout counts whole milliseconds, which would send requests in bursts.
func (d *driver) wakeAfter(delay time.Duration) {
	once := [2]syscall.Timespec{1: syscall.NsecToTimespec(int64(delay))}
	syscall.RawSyscall6(syscall.SYS_TIMERFD_SETTIME, uintptr(d.timer), 0, uintptr(unsafe.Pointer(&once)), 0, 0, 0)
}

func (d *driver) post(c *connection, due time.Duration) error {
	c.due = due
	d.posted++
	for rest := d.requests.build(d.posted - 1); len(rest) > 0; {
		written, err := transfer(syscall.SYS_WRITE, c.fd, rest)
		if err != nil {
			return err
		}
		rest = rest[written:]
	}
	return nil
}

func (d *driver) receive(c *connection) error {
	held := len(c.received)
	if held == maxAnswerBytes {
		return fmt.Errorf("an answer is longer than %d bytes", maxAnswerBytes)
	}
	read, err := transfer(syscall.SYS_READ, c.fd, c.received[held:maxAnswerBytes])
	if err != nil {
		return err
	}
	c.received = c.received[:held+read]
	answer, whole, err := parseResponse(c.received)
	if !whole || err != nil {
		return err
	}
	d.latencies = append(d.latencies, time.Since(d.start)-c.due)
	c.received = c.received[:0]
	d.idle <- c
	return d.wanted.check(answer)
}

func transfer(call uintptr, fd int, buffer []byte) (int, error) {
	moved, _, errno := syscall.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&buffer[0])), uintptr(len(buffer)))
	if errno != 0 {
		return 0, fmt.Errorf("a connection failed: %w", errno)
	}
	if moved == 0 {
		return 0, errors.New("the server closed a connection")
	}
	return int(moved), nil
}
