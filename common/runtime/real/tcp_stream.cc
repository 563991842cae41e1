#include "common/runtime/real/tcp_stream.h"

#include <fcntl.h>

#include <boost/asio/connect.hpp>
#include <boost/asio/post.hpp>
#include <sstream>

#include "common/runtime/real/address.h"

namespace lhrs {
namespace {

namespace asio = boost::asio;
using asio::ip::tcp;

constexpr size_t kCopiedPartSize = 2 * kKiB;
constexpr size_t kBuffersPerWrite = 64;
constexpr size_t kEncryptedAtOnce = 64 * kKiB;
constexpr size_t kMostUnsentAnswers = 32 * kMiB;

asio::ip::address unmapped(const asio::ip::address& address) {
  if (!address.is_v6() || !address.to_v6().is_v4_mapped()) return address;
  return asio::ip::make_address_v4(asio::ip::v4_mapped, address.to_v6());
}

}  // namespace

void TcpStream::start(Connection::Receiver& receiver, const Keyring& keyring) {
  receiver_ = &receiver;
  keyring_ = keyring;
  if (dial_) {
    dial(*dial_);
  } else {
    open();
  }
}

template <class Endpoints>
void TcpStream::connect(const Endpoints& endpoints) {
  asio::async_connect(socket_, endpoints,
                      [self = shared_from_this()](ErrorCode error, const auto&) {
                        if (self->alive(error)) self->open();
                      });
}

void TcpStream::dial(const std::string& address) {
  const auto target = split_address(address);
  if (!target) {
    asio::post(socket_.get_executor(),
               [self = shared_from_this(), error = target.error()] { self->fail(error); });
    return;
  }
  // Lookups take turns on one thread, and a slow name server must not hold up a number.
  ErrorCode is_name;
  if (const auto number = asio::ip::make_address(target->host, is_name); !is_name) {
    connect(std::array{tcp::endpoint(number, std::stoi(target->port))});
    return;
  }
  resolver_ = std::make_unique<tcp::resolver>(socket_.get_executor());
  resolver_->async_resolve(target->host, target->port, tcp::resolver::numeric_service,
                           [self = shared_from_this()](ErrorCode error, const auto& found) {
                             if (self->alive(error)) self->connect(found);
                           });
}

void TcpStream::open() {
  ErrorCode ignored;  // a dead socket fails the first read
  ignored = socket_.set_option(tcp::no_delay(true), ignored);
  ignored = socket_.set_option(tcp::socket::keep_alive(true), ignored);
  ignored = socket_.non_blocking(true, ignored);
  fcntl(socket_.native_handle(), F_SETFD, FD_CLOEXEC);
  open_ = true;
  const tcp::endpoint server =
      dial_ ? socket_.remote_endpoint(ignored) : socket_.local_endpoint(ignored);
  const asio::ip::address host = unmapped(server.address());
  if (host.is_loopback()) loopback_server_ = host.to_string() + " " + std::to_string(server.port());
  demands_tls_ = keyring_.demands_tls(host.is_loopback());
  if (dial_ && demands_tls_) begin_tls();
  keep_reading();
  flush();
}

std::string TcpStream::peer() const {
  ErrorCode ignored;
  const tcp::endpoint end = socket_.remote_endpoint(ignored);
  return (std::ostringstream() << tcp::endpoint(unmapped(end.address()), end.port())).str();
}

void TcpStream::begin_tls() {
  tls_ = std::make_unique<TlsSession>(keyring_, dial_.has_value());
  encrypted_input_ = Bytes::uninitialized(kEncryptedAtOnce);
}

void TcpStream::close() {
  flush();
  receiver_ = nullptr;
  open_ = false;
  if (resolver_) resolver_->cancel();
  ErrorCode ignored;
  ignored = socket_.close(ignored);
}

bool TcpStream::alive(ErrorCode error) {
  if (error) fail(unavailable(error.message()));
  return receiver_ != nullptr;
}

void TcpStream::fail(const Error& reason) {
  Connection::Receiver* receiver = receiver_;
  close();
  if (receiver != nullptr) receiver->on_close(reason);
}

void TcpStream::send(Parts frame) {
  if (receiver_ == nullptr) return;
  small_ += frame_prefix(frame);
  for (Bytes& part : frame) {
    if (part.size() <= kCopiedPartSize) {
      small_ += part.text();
    } else {
      queue_small();
      outgoing_bytes_ += part.size();
      outgoing_.push_back(std::move(part));
    }
  }
  queue_flush();
}

void TcpStream::queue_flush() {
  if (!std::exchange(queued_, true)) unflushed_.push_back(shared_from_this());
}

void TcpStream::queue_small() {
  if (!small_.empty()) outgoing_.push_back(Bytes::copy_of(small_));
  outgoing_bytes_ += small_.size();
  small_.clear();
}

bool TcpStream::fill_wire() {
  if (!wire_.empty()) return true;
  for (size_t taken = 0;
       !outgoing_.empty() && (tls_ ? tls_->established() && taken < kEncryptedAtOnce
                                   : wire_.size() < kBuffersPerWrite);) {
    Bytes piece = outgoing_.front().slice(0, tls_ ? kEncryptedAtOnce : SIZE_MAX);
    outgoing_.front() = outgoing_.front().slice(piece.size());
    if (outgoing_.front().empty()) outgoing_.pop_front();
    outgoing_bytes_ -= piece.size();
    taken += piece.size();
    if (!tls_) {
      wire_.push_back(std::move(piece));
    } else if (!tls_->encrypt(piece.span())) {
      ::shutdown(socket_.native_handle(), SHUT_RDWR);  // the pending read reports it
    }
  }
  if (Bytes output = tls_ ? tls_->take_output() : Bytes(); !output.empty())
    wire_.push_back(std::move(output));
  return !wire_.empty();
}

void TcpStream::flush() {
  queued_ = false;
  queue_small();
  while (open_ && !blocked_ && fill_wire()) {
    std::vector<asio::const_buffer> buffers;
    buffers.reserve(wire_.size());
    for (const Bytes& bytes : wire_) buffers.emplace_back(bytes.data(), bytes.size());
    ErrorCode error;
    consume(socket_.write_some(buffers, error));
    if (error == asio::error::would_block) {
      await_room();
    } else if (error) {
      wire_.clear();  // the next read reports the failure
    }
  }
  if (held_back_ && outgoing_bytes_ <= kMostUnsentAnswers) {
    held_back_ = false;
    asio::post(socket_.get_executor(), [self = shared_from_this()] { self->keep_reading(); });
  }
}

void TcpStream::consume(size_t written) {
  while (written > 0 && written >= wire_.front().size()) {
    written -= wire_.front().size();
    wire_.pop_front();
  }
  if (written > 0) wire_.front() = wire_.front().slice(written);
}

void TcpStream::await_room() {
  blocked_ = true;
  socket_.async_wait(tcp::socket::wait_write, [self = shared_from_this()](ErrorCode error) {
    self->blocked_ = false;
    if (self->alive(error)) self->flush();
  });
}

void TcpStream::read() {
  const ByteSpan room = tls_ ? encrypted_input_.span() : reader_.room();
  socket_.async_read_some(asio::buffer(room.data(), room.size()),
                          [self = shared_from_this(), room](ErrorCode error, size_t count) {
                            if (!self->alive(error)) return;
                            self->take(room.first(count));
                            self->keep_reading();
                          });
}

void TcpStream::take(ByteView bytes) {
  if (received_ == 0 && !dial_ && bytes.front() == TlsSession::kFirstByte) begin_tls();
  received_ += bytes.size();
  if (tls_) {
    tls_->feed(bytes);
  } else {
    reader_.filled(bytes.size());
  }
}

Status TcpStream::deliver() {
  while (receiver_ != nullptr) {
    // Only the end that answers holds back, or each could wait for the other.
    held_back_ = !dial_ && outgoing_bytes_ > kMostUnsentAnswers;
    if (held_back_) break;
    LET(Parts frame, reader_.next());
    if (!frame.empty()) {
      receiver_->on_frame(std::move(frame));
      continue;
    }
    if (!tls_) break;
    queue_flush();
    LET(const size_t count, tls_->decrypt(reader_.room()));
    if (count == 0) break;
    reader_.filled(count);
  }
  return Ok{};
}

void TcpStream::keep_reading() {
  if (const Status status = deliver(); !status) fail(status.error());
  if (receiver_ != nullptr && !held_back_) read();
}

}  // namespace lhrs
