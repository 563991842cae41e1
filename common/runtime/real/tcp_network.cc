#include "common/runtime/real/tcp_network.h"

#include <fcntl.h>

#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <sstream>

#include "common/base/units.h"
#include "common/runtime/real/address.h"
#include "common/runtime/real/tcp_stream.h"

namespace lhrs {

namespace {

namespace asio = boost::asio;
using asio::ip::tcp;

class TcpConnection final : public Connection {
 public:
  TcpConnection(TcpStream::Queue& unflushed, tcp::socket socket, std::optional<std::string> dial)
      : stream_(std::make_shared<TcpStream>(unflushed, std::move(socket), std::move(dial))) {}
  ~TcpConnection() override { stream_->close(); }
  void start(Receiver& receiver, const Keyring& keyring) override {
    stream_->start(receiver, keyring);
  }
  bool lacks_tls() const override { return stream_->lacks_tls(); }
  std::string binding() const override { return stream_->binding(); }
  std::string peer() const override { return stream_->peer(); }
  void send(Parts frame) override { stream_->send(std::move(frame)); }
  void limit_frames(size_t bytes) override { stream_->limit_frames(bytes); }
  uint64_t received() const override { return stream_->received(); }

 private:
  std::shared_ptr<TcpStream> stream_;
};

class TcpListener final : public Listener {
 public:
  TcpListener(TcpStream::Queue& unflushed, tcp::acceptor acceptor, Network::Acceptor accept)
      : unflushed_(unflushed),
        acceptor_(std::move(acceptor)),
        pause_(acceptor_.get_executor()),
        accept_(std::move(accept)) {
    accept_next();
  }

  std::string address() const override {
    return (std::ostringstream() << acceptor_.local_endpoint()).str();
  }

 private:
  void accept_next() {
    const std::weak_ptr<bool> alive = alive_;
    acceptor_.async_accept([this, alive](boost::system::error_code error, tcp::socket socket) {
      if (alive.expired()) return;
      if (!error)
        accept_(std::make_unique<TcpConnection>(unflushed_, std::move(socket), std::nullopt));
      // Out of descriptors, accept would fail again at once.
      pause_.expires_after(error ? 100ms : 0ms);
      pause_.async_wait([this, alive](boost::system::error_code /*error*/) {
        if (!alive.expired()) accept_next();
      });
    });
  }

  TcpStream::Queue& unflushed_;
  tcp::acceptor acceptor_;
  asio::steady_timer pause_;
  Network::Acceptor accept_;
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace

std::unique_ptr<Connection> TcpNetwork::connect(const std::string& address) {
  return std::make_unique<TcpConnection>(unflushed_, tcp::socket(io_), address);
}

Result<std::unique_ptr<Listener>> TcpNetwork::listen(const std::string& address, Acceptor accept) {
  LET(tcp::acceptor acceptor, listen_on(io_, address, "--listen"));
  return std::unique_ptr<Listener>(
      std::make_unique<TcpListener>(unflushed_, std::move(acceptor), std::move(accept)));
}

Result<tcp::acceptor> listen_on(asio::io_context& io, const std::string& address,
                                std::string_view setting) {
  LET(const HostPort local, split_address(address));
  try {
    const auto found =
        tcp::resolver(io).resolve(local.host, local.port, tcp::resolver::numeric_service);
    tcp::acceptor acceptor(io, found.begin()->endpoint());
    fcntl(acceptor.native_handle(), F_SETFD, FD_CLOEXEC);
    return acceptor;
  } catch (const boost::system::system_error& error) {
    return invalid("cannot listen on " + quote(address) + ": " + error.code().message() +
                   "; choose another address with " + std::string(setting));
  }
}

void TcpNetwork::flush() {
  for (const auto& stream : std::exchange(unflushed_, {})) stream->flush();
}

}  // namespace lhrs
