#include "server/coordinator/growth/step_calls.h"

#include "server/coordinator/growth/auto_size.h"
#include "server/coordinator/growth/steps.h"

namespace lhrs {

Result<pb::Reshape> request_for_step(const TermContext& term, FileId file,
                                     const pb::FileState& next) {
  const ClusterMap& map = term.map();
  const pb::View* receivers = map.view(group_at(file, next.receiver()));
  if (receivers == nullptr) return unavailable("the receiving group is gone");
  pb::Reshape request;
  request.set_step_id(term.cluster.next_step_id());
  if (map.settings().auto_bucket_size())
    request.set_bucket_size(bucket_size_for(map, file, total_load(map, term.reports(), file)));
  *request.mutable_receivers() = *receivers;
  return request;
}

Task<Result<pb::FileState>> ask_bucket(const TermContext& term, FileId file, pb::Site site,
                                       pb::FileState known, pb::Reshape request) {
  pb::Request outer;
  pb::Access& access = *outer.mutable_access();
  access.set_file(raw(file));
  access.set_bucket(site.bucket());
  access.set_group_size(site.group_size());
  *access.mutable_shape() = std::move(known);
  *access.mutable_reshape() = std::move(request);
  CO_LET(const Response response,
         co_await term.caller.call(term.map().server_of(file, site), std::move(outer)));
  co_return response.reply.accessed().shape();
}

}  // namespace lhrs
