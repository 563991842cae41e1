#pragma once

#include <boost/asio/io_context.hpp>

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
  friend class TcpStream;
  boost::asio::io_context& io_;
  std::vector<std::shared_ptr<TcpStream>> unflushed_;
};

}  // namespace lhrs
