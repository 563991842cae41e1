#include "common/runtime/real/tcp_network.h"

#include <fcntl.h>

#include <boost/asio/connect.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <deque>
#include <sstream>

#include "common/base/units.h"
#include "common/runtime/real/address.h"
#include "common/runtime/real/framing.h"

namespace lhrs {

namespace asio = boost::asio;
using asio::ip::tcp;
using ErrorCode = boost::system::error_code;

// The state of a connection, which Asio's handlers keep alive after its owner has let go.
class TcpStream : public std::enable_shared_from_this<TcpStream> {
 public:
  TcpStream(TcpNetwork& network, tcp::socket socket)
      : network_(network), socket_(std::move(socket)) {}

  void start(Connection::Receiver& receiver, const std::string& dial) {
    receiver_ = &receiver;
    if (dial.empty()) {
      open();
      return;
    }
    auto parts = split_address(dial);
    const HostPort target = parts ? *parts : HostPort{"", "invalid"};
    auto resolver = std::make_shared<tcp::resolver>(socket_.get_executor());
    resolver->async_resolve(
        target.host, target.port, tcp::resolver::numeric_service,
        [self = shared_from_this(), resolver](ErrorCode error, const auto& found) {
          if (self->alive(error)) self->connect(found);
        });
  }

  void send(Parts frame) {
    if (receiver_ == nullptr) return;
    small_ += frame_prefix(frame);
    for (Bytes& part : frame) {
      if (part.size() <= kCopiedPartSize) {
        small_ += part.text();
      } else {
        queue_small();
        outgoing_.push_back(std::move(part));
      }
    }
    if (!std::exchange(unflushed_, true)) network_.unflushed_.push_back(shared_from_this());
  }

  void flush() {
    unflushed_ = false;
    queue_small();
    while (open_ && !blocked_ && !outgoing_.empty()) {
      std::vector<asio::const_buffer> buffers;
      for (size_t i = 0; i < std::min(outgoing_.size(), kBuffersPerWrite); ++i) {
        buffers.emplace_back(outgoing_[i].data(), outgoing_[i].size());
      }
      ErrorCode error;
      consume(socket_.write_some(buffers, error));
      if (error == asio::error::would_block) {
        await_room();
      } else if (error) {
        outgoing_.clear();  // the pending read reports the failure
      }
    }
  }

  void close() {
    flush();
    receiver_ = nullptr;
    open_ = false;
    ErrorCode ignored;
    ignored = socket_.close(ignored);
  }

  void limit_frames(size_t bytes) { limit_ = bytes; }
  uint64_t received() const { return received_; }

 private:
  static constexpr size_t kCopiedPartSize = 2 * kKiB;
  static constexpr size_t kBuffersPerWrite = 64;
  static constexpr size_t kInputSize = 32 * kKiB;

  void connect(const tcp::resolver::results_type& endpoints) {
    asio::async_connect(socket_, endpoints,
                        [self = shared_from_this()](ErrorCode error, const auto&) {
                          if (self->alive(error)) self->open();
                        });
  }

  void open() {
    ErrorCode ignored;  // a dead socket fails the first read
    ignored = socket_.set_option(tcp::no_delay(true), ignored);
    ignored = socket_.set_option(tcp::socket::keep_alive(true), ignored);
    ignored = socket_.non_blocking(true, ignored);
    fcntl(socket_.native_handle(), F_SETFD, FD_CLOEXEC);
    open_ = true;
    read();
    flush();
  }

  bool alive(ErrorCode error) {
    if (error) fail(unavailable(error.message()));
    return receiver_ != nullptr;
  }

  void fail(const Error& reason) {
    Connection::Receiver* receiver = receiver_;
    close();
    if (receiver != nullptr) receiver->on_close(reason);
  }

  void queue_small() {
    if (!small_.empty()) outgoing_.push_back(Bytes::copy_of(small_));
    small_.clear();
  }

  void consume(size_t written) {
    while (written > 0 && written >= outgoing_.front().size()) {
      written -= outgoing_.front().size();
      outgoing_.pop_front();
    }
    if (written > 0) outgoing_.front() = outgoing_.front().slice(written);
  }

  void await_room() {
    blocked_ = true;
    socket_.async_wait(tcp::socket::wait_write, [self = shared_from_this()](ErrorCode error) {
      self->blocked_ = false;
      if (self->alive(error)) self->flush();
    });
  }

  // The rest of a long frame is read straight into its own buffer.
  void read() {
    const bool direct = body_filled_ < body_.size();
    const ByteSpan room =
        direct ? body_.span().subspan(body_filled_) : input_.span().subspan(input_filled_);
    socket_.async_read_some(asio::buffer(room.data(), room.size()),
                            [self = shared_from_this(), direct](ErrorCode error, size_t count) {
                              if (!self->alive(error)) return;
                              self->received_ += count;
                              (direct ? self->body_filled_ : self->input_filled_) += count;
                              if (const Status status = self->deliver(); !status) {
                                self->fail(status.error());
                              }
                              if (self->receiver_ != nullptr) self->read();
                            });
  }

  Status deliver() {
    std::string_view input = input_.text().substr(0, input_filled_);
    while (receiver_ != nullptr) {
      if (body_.empty()) {
        if (input.size() < kFrameHeaderSize) break;
        LET(header_, parse_frame_header(input, limit_));
        input.remove_prefix(kFrameHeaderSize);
        body_ = Bytes::uninitialized(header_.body_size);
        body_filled_ = std::min(input.size(), body_.size());
        copy_overlap(view_of(input), 0, body_.span(), 0);
        input.remove_prefix(body_filled_);
      }
      if (body_filled_ < body_.size()) break;
      body_filled_ = 0;
      LET(Parts frame, parse_frame_body(header_, std::exchange(body_, {})));
      receiver_->on_frame(std::move(frame));
    }
    std::memmove(input_.data(), input.data(), input.size());
    input_filled_ = input.size();
    return Ok{};
  }

  TcpNetwork& network_;
  tcp::socket socket_;
  Connection::Receiver* receiver_ = nullptr;
  bool open_ = false;

  std::string small_;
  std::deque<Bytes> outgoing_;
  bool unflushed_ = false;
  bool blocked_ = false;

  size_t limit_ = 0;
  uint64_t received_ = 0;
  Bytes input_ = Bytes::uninitialized(kInputSize);
  size_t input_filled_ = 0;
  FrameHeader header_;
  Bytes body_;
  size_t body_filled_ = 0;
};

namespace {

class TcpConnection final : public Connection {
 public:
  TcpConnection(TcpNetwork& network, tcp::socket socket, std::string dial)
      : stream_(std::make_shared<TcpStream>(network, std::move(socket))), dial_(std::move(dial)) {}
  ~TcpConnection() override { stream_->close(); }
  void start(Receiver& receiver) override { stream_->start(receiver, dial_); }
  void send(Parts frame) override { stream_->send(std::move(frame)); }
  void limit_frames(size_t bytes) override { stream_->limit_frames(bytes); }
  uint64_t received() const override { return stream_->received(); }

 private:
  std::shared_ptr<TcpStream> stream_;
  std::string dial_;
};

class TcpListener final : public Listener {
 public:
  TcpListener(TcpNetwork& network, tcp::acceptor acceptor, Network::Acceptor accept)
      : network_(network),
        acceptor_(std::move(acceptor)),
        pause_(acceptor_.get_executor()),
        accept_(std::move(accept)) {
    fcntl(acceptor_.native_handle(), F_SETFD, FD_CLOEXEC);
    accept_next();
  }

  std::string address() const override {
    return (std::ostringstream() << acceptor_.local_endpoint()).str();
  }

 private:
  void accept_next() {
    const std::weak_ptr<bool> alive = alive_;
    acceptor_.async_accept([this, alive](ErrorCode error, tcp::socket socket) {
      if (alive.expired()) return;
      if (!error) accept_(std::make_unique<TcpConnection>(network_, std::move(socket), ""));
      // Out of descriptors, accept would fail again at once.
      pause_.expires_after(error ? 100ms : 0ms);
      pause_.async_wait([this, alive](ErrorCode /*error*/) {
        if (!alive.expired()) accept_next();
      });
    });
  }

  TcpNetwork& network_;
  tcp::acceptor acceptor_;
  asio::steady_timer pause_;
  Network::Acceptor accept_;
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace

std::unique_ptr<Connection> TcpNetwork::connect(const std::string& address) {
  return std::make_unique<TcpConnection>(*this, tcp::socket(io_), address.empty() ? ":" : address);
}

Result<std::unique_ptr<Listener>> TcpNetwork::listen(const std::string& address, Acceptor accept) {
  LET(const HostPort local, split_address(address));
  try {
    const auto found =
        tcp::resolver(io_).resolve(local.host, local.port, tcp::resolver::numeric_service);
    return std::unique_ptr<Listener>(std::make_unique<TcpListener>(
        *this, tcp::acceptor(io_, found.begin()->endpoint()), std::move(accept)));
  } catch (const boost::system::system_error& error) {
    return invalid("cannot listen on " + quote(address) + ": " + error.code().message() +
                   "; choose another address with --listen");
  }
}

void TcpNetwork::flush() {
  for (const auto& stream : std::exchange(unflushed_, {})) stream->flush();
}

}  // namespace lhrs
