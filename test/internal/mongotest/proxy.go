package mongotest

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"
)

// State is how a [Proxy] behaves.
type State int

const (
	// Up passes everything on.
	Up State = iota
	// Down drops each connection. The port stays taken, so that no other program gets it.
	Down
	// Hung accepts requests, and never answers.
	Hung
	// Stalled is Hung, but for the heartbeats on connections that are open already.
	Stalled
)

// Proxy stands before a server, on loopback.
type Proxy struct {
	listener net.Listener
	target   string

	mu       sync.Mutex
	state    State
	open     map[net.Conn]bool // true if it was opened while the proxy was up
	commands map[string]int
	failAt   string
	canned   map[string][]bson.Raw
}

func startProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{listener: listener, target: target, open: map[net.Conn]bool{}, commands: map[string]int{}, canned: map[string][]bson.Raw{}}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { p.serve(client) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close() // the test is over
		p.Set(Down)
		running.Wait()
	})
	return p
}

// Address is the proxy's host and port.
func (p *Proxy) Address() string { return p.listener.Addr().String() }

// Set changes the behaviour. Going down, or out of a hang, drops all connections.
func (p *Proxy) Set(state State) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.set(state)
}

func (p *Proxy) set(state State) {
	if state == Down || p.state == Hung || p.state == Stalled {
		for conn := range p.open {
			_ = conn.Close() // it may be closed already
		}
	}
	p.state = state
}

// DownAt makes the proxy go down when it next sees a command, such as "getMore".
func (p *Proxy) DownAt(command string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failAt = command
}

// Answer makes the proxy reply to a command itself, for what FerretDB lacks, such as views. The last reply is repeated.
func (p *Proxy) Answer(command string, replies ...bson.Raw) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.canned[command] = replies
}

// replyTo returns nil for a request that is the server's to answer.
func (p *Proxy) replyTo(request []byte) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	command := commandOf(request)
	replies := p.canned[command]
	if len(replies) == 0 {
		return nil
	}
	body := replies[0]
	p.canned[command] = replies[min(1, len(replies)-1):]
	// The length, an ID, the request's ID, the op code, the flags and the section's kind.
	head := make([]byte, 16+4+1)
	binary.LittleEndian.PutUint32(head, uint32(len(head)+len(body)))
	copy(head[8:], request[4:8])
	copy(head[12:], request[12:16])
	return append(head, body...)
}

// Count says how often these commands were passed on.
func (p *Proxy) Count(commands ...string) (total int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, command := range commands {
		total += p.commands[command]
	}
	return total
}

// Queries counts the commands that start a query.
func (p *Proxy) Queries() int { return p.Count("find", "aggregate", "count") }

func (p *Proxy) serve(client net.Conn) {
	defer client.Close()
	if !p.admit(client) {
		return
	}
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.open, client)
	}()
	server, err := net.Dial("tcp", p.target)
	if err != nil {
		return
	}
	defer server.Close()
	go func() {
		_, _ = io.Copy(client, server) // either end may close
		_ = client.Close()
	}()
	for {
		message, err := readMessage(client)
		if err == nil && p.passes(client, commandOf(message)) {
			if reply := p.replyTo(message); reply != nil {
				_, err = client.Write(reply)
			} else {
				_, err = server.Write(message)
			}
		}
		if err != nil {
			return
		}
	}
}

func (p *Proxy) admit(client net.Conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state != Down {
		p.open[client] = p.state == Up
	}
	return p.state != Down
}

func (p *Proxy) passes(client net.Conn, command string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if command != "" && command == p.failAt {
		p.failAt = ""
		p.set(Down)
	}
	if p.state == Up {
		p.commands[command]++
	}
	isHeartbeat := command == "" || command == "hello" || strings.EqualFold(command, "isMaster")
	return p.state == Up || p.state == Stalled && isHeartbeat && p.open[client]
}

func readMessage(r io.Reader) ([]byte, error) {
	length := make([]byte, 4)
	if _, err := io.ReadFull(r, length); err != nil {
		return nil, err
	}
	message := bytes.NewBuffer(length)
	_, err := io.CopyN(message, r, int64(binary.LittleEndian.Uint32(length))-4)
	return message.Bytes(), err
}

// commandOf returns the first key of an OP_MSG's body.
func commandOf(message []byte) string {
	// The header, the flags, the section's kind, the document's length and the element's type come first.
	const opCodeAt, opMsg, keyAt = 12, 2013, 16 + 4 + 1 + 4 + 1
	if len(message) < keyAt || binary.LittleEndian.Uint32(message[opCodeAt:]) != opMsg {
		return ""
	}
	key, _, _ := bytes.Cut(message[keyAt:], []byte{0})
	return string(key)
}
