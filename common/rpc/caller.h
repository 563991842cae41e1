#pragma once

#include <map>
#include <memory>

#include "common/base/ids.h"
#include "common/rpc/handshake.h"

namespace lhrs {

struct Response {
  pb::Reply reply;
  Parts parts;
};

inline pb::Request member_request(const pb::Group& group, Epoch epoch, pb::MemberRequest inner) {
  *inner.mutable_group() = group;
  inner.set_epoch(raw(epoch));
  pb::Request request;
  *request.mutable_member() = std::move(inner);
  return request;
}

inline pb::Request member_request(const pb::View& view, pb::MemberRequest inner) {
  return member_request(view.group(), Epoch{view.epoch()}, std::move(inner));
}

inline bool is_from_client(const pb::MemberRequest& request) {
  return request.has_stage() || request.has_unstage() || request.has_client_read_shares();
}

// Sends requests, over one connection for each address. A call may take long, but fails with
// kUnavailable within about two seconds once its peer is dead, frozen or cut off.
class Caller {
 public:
  Caller(Runtime& runtime, Keyring keyring, Protocols protocols = {});
  ~Caller();

  // The deadline is kept to within a quarter of a second.
  Task<Result<Response>> call(std::string address, pb::Request request, Parts parts = {},
                              Time deadline = kNever);
  Task<Result<Response>> call(const pb::NodeInfo* node, pb::Request request, Parts parts = {},
                              Time deadline = kNever);

  const Keyring& keyring() const { return keyring_; }

  std::function<void(const pb::Voucher&)> on_voucher;

 private:
  class Channel;
  Runtime& runtime_;
  Keyring keyring_;
  Protocols protocols_;
  std::map<std::string, std::unique_ptr<Channel>> channels_;
};

}  // namespace lhrs
