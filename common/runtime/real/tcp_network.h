#pragma once

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>

#include "common/runtime/network.h"

namespace lhrs {

class TcpStream;

class TcpNetwork final : public Network {
 public:
  explicit TcpNetwork(boost::asio::io_context& io) : io_(io) {}

  std::unique_ptr<Connection> connect(const std::string& address) override;
  Result<std::unique_ptr<Listener>> listen(const std::string& address, Acceptor accept) override;

  // Writes what was sent in this turn of the event loop: one system call a connection.
  void flush();

 private:
  boost::asio::io_context& io_;
  std::vector<std::shared_ptr<TcpStream>> unflushed_;
};

// `setting` is what an error tells the user to change.
Result<boost::asio::ip::tcp::acceptor> listen_on(boost::asio::io_context& io,
                                                 const std::string& address,
                                                 std::string_view setting);

}  // namespace lhrs
