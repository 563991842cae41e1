#pragma once

#include <boost/asio/ip/tcp.hpp>
#include <deque>
#include <memory>

#include "common/runtime/network.h"
#include "common/runtime/real/framing.h"
#include "common/runtime/real/tls.h"

namespace lhrs {

// The state of a connection, which Asio's handlers keep alive after its owner has let go.
class TcpStream : public std::enable_shared_from_this<TcpStream> {
 public:
  using Queue = std::vector<std::shared_ptr<TcpStream>>;

  // It joins `unflushed` when it has something to write. With an address, it dials that.
  TcpStream(Queue& unflushed, boost::asio::ip::tcp::socket socket, std::optional<std::string> dial)
      : unflushed_(unflushed), socket_(std::move(socket)), dial_(std::move(dial)) {}

  void start(Connection::Receiver& receiver, const Keyring& keyring);
  void send(Parts frame);
  void flush();
  void close();
  void limit_frames(size_t bytes) { reader_.limit_frames(bytes); }
  uint64_t received() const { return received_; }
  bool lacks_tls() const { return demands_tls_ && !tls_; }
  std::string binding() const { return tls_ ? "" : loopback_server_; }
  std::string peer() const;

 private:
  using ErrorCode = boost::system::error_code;

  void dial(const std::string& address);
  template <class Endpoints>
  void connect(const Endpoints& endpoints);
  void open();
  void begin_tls();
  bool alive(ErrorCode error);
  void fail(const Error& reason);

  void queue_flush();
  void queue_small();
  // False if there is nothing to write.
  bool fill_wire();
  void consume(size_t written);
  void await_room();

  void read();
  void take(ByteView bytes);
  Status deliver();
  void keep_reading();

  Queue& unflushed_;
  boost::asio::ip::tcp::socket socket_;
  std::optional<std::string> dial_;
  std::unique_ptr<boost::asio::ip::tcp::resolver> resolver_;
  Connection::Receiver* receiver_ = nullptr;
  Keyring keyring_;
  bool open_ = false;
  bool demands_tls_ = false;
  std::string loopback_server_;  // the end that listened, if that is on loopback
  std::unique_ptr<TlsSession> tls_;

  std::string small_;
  std::deque<Bytes> outgoing_;
  std::deque<Bytes> wire_;  // what comes next of that, encrypted if need be
  size_t outgoing_bytes_ = 0;
  bool queued_ = false;
  bool blocked_ = false;

  FrameReader reader_;
  Bytes encrypted_input_;
  uint64_t received_ = 0;
  bool held_back_ = false;  // reading waits until the peer has taken its answers
};

}  // namespace lhrs
