#pragma once

#include <functional>
#include <memory>
#include <string>

#include "common/base/bytes.h"
#include "common/base/keyring.h"
#include "common/base/result.h"

namespace lhrs {

// An ordered stream of frames. Destroying it closes it. The receiver is never called from inside
// a method of the connection, nor after its end, and may destroy the connection.
class Connection {
 public:
  class Receiver {
   public:
    virtual ~Receiver() = default;
    virtual void on_frame(Parts frame) = 0;
    virtual void on_close(const Error& reason) = 0;
  };

  virtual ~Connection() = default;
  // The keyring decides on TLS, and has its keys. The end that dials sends first.
  virtual void start(Receiver& receiver, const Keyring& keyring) = 0;
  // The peer has begun without TLS, where the keyring demands it.
  virtual bool lacks_tls() const = 0;
  // The same at both ends, unless another program on this machine passes the bytes on.
  virtual std::string binding() const { return ""; }
  // The address of the other end, for people to read.
  virtual std::string peer() const { return ""; }
  virtual void send(Parts frame) = 0;
  // A longer frame from the peer closes the connection.
  virtual void limit_frames(size_t bytes) = 0;
  // Grows while the peer is heard, even in the middle of a long frame.
  virtual uint64_t received() const = 0;
};

class Listener {
 public:
  virtual ~Listener() = default;
  virtual std::string address() const = 0;
};

// Addresses read HOST:PORT.
class Network {
 public:
  using Acceptor = std::function<void(std::unique_ptr<Connection>)>;

  virtual ~Network() = default;
  // Frames may be sent at once; a failure to connect arrives as on_close.
  virtual std::unique_ptr<Connection> connect(const std::string& address) = 0;
  virtual Result<std::unique_ptr<Listener>> listen(const std::string& address, Acceptor accept) = 0;
};

}  // namespace lhrs
